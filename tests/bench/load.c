/* The benchmark's load: both the clients and the host, in one epoll loop on loopback.
 *
 *   load MODE HOST_PORT FRONT_PORT CONNECTIONS SECONDS [tls]
 *
 *   keys      each client sends a byte, and waits for the host's echo
 *   paced     the same, with a pause of 5 ms before each byte
 *   typists   the same, each at 5 bytes a second
 *   text      the host streams text
 *   binary    the host streams random bytes, with each 255 doubled
 *   sessions  each client connects, has one byte echoed, and closes
 *
 * It ends after SECONDS, or at SIGTERM.
 * Prints: operations or bytes a second, then a round trip's median, 99th percentile and worst, in microseconds.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <openssl/ssl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

#define BLOCK (1 << 20)
#define MOST_SAMPLES (1 << 22)
#define WARM_UP 0.2
#define MOST_TYPISTS 1000
#define KEY_GAP 0.2

struct peer { int fd, is_client, ready; SSL *tls; size_t offset; double sent_at, due_at; };

static int poller, bulk, paced, typing, redial, front_port, ready_clients;
static SSL_CTX *tls_context;
static unsigned char block[BLOCK + 1], input[1 << 18];
static size_t block_size, samples;
static float round_trips[MOST_SAMPLES];
static double began, done;
static struct peer *typists[MOST_TYPISTS];

static volatile sig_atomic_t stopped;

static void stop(int signal) { stopped = 1; }

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void require(int condition, const char *what) {
    if (!condition) { perror(what); exit(1); }
}

static struct sockaddr_in loopback(int port) {
    return (struct sockaddr_in){AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
}

static void watch(struct peer *peer, int operation, int events) {
    require(!epoll_ctl(poller, operation, peer->fd, &(struct epoll_event){events, {.ptr = peer}}), "epoll_ctl");
}

static struct peer *adopt(int fd, int is_client, int events) {
    struct peer *peer = calloc(1, sizeof *peer);
    *peer = (struct peer){.fd = fd, .is_client = is_client};
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    watch(peer, EPOLL_CTL_ADD, events);
    return peer;
}

static void drop(struct peer *peer) {
    SSL_free(peer->tls);
    close(peer->fd);
    free(peer);
}

static void dial(void) {
    struct sockaddr_in address = loopback(front_port);
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    require(!connect(fd, (void *)&address, sizeof address) || errno == EINPROGRESS, "connect");
    struct peer *peer = adopt(fd, 1, EPOLLOUT);
    if (tls_context) SSL_set_fd(peer->tls = SSL_new(tls_context), fd);
}

static void press(struct peer *peer) {
    if (paced) usleep(5000);
    peer->sent_at = now();
    require((peer->tls ? SSL_write(peer->tls, "x", 1) : write(peer->fd, "x", 1)) == 1, "write");
}

static void serve_client(struct peer *peer) {
    if (!peer->ready) {
        watch(peer, EPOLL_CTL_MOD, EPOLLIN);
        int status = peer->tls ? SSL_connect(peer->tls) : 1;
        require(status == 1 || SSL_get_error(peer->tls, status) == SSL_ERROR_WANT_READ, "handshake");
        ready_clients += peer->ready = status == 1;
        if (peer->ready && typing) {
            typists[ready_clients - 1] = peer;
            peer->due_at = now() + KEY_GAP * drand48();
        } else if (peer->ready && !bulk) press(peer);
        return;
    }
    int count = peer->tls ? SSL_read(peer->tls, input, sizeof input) : read(peer->fd, input, sizeof input);
    if (count < 0 && errno == EAGAIN) return;
    require(count > 0, "the relay closed a session");
    if (bulk) {  /* a relay that loses or adds a byte shifts the last one of each read */
        peer->offset = (peer->offset + count) % block_size;
        require(input[count - 1] == block[(peer->offset + block_size - 1) % block_size], "a wrong byte");
        done += count;
        return;
    }
    require(count == 1 && input[0] == 'x', "a wrong echo");
    done++;
    if (samples < MOST_SAMPLES && peer->sent_at > began) round_trips[samples++] = now() - peer->sent_at;
    if (redial) { drop(peer); dial(); }
    else if (typing) peer->due_at = peer->sent_at + KEY_GAP;
    else press(peer);
}

static void press_due_keys(void) {
    double time = now();
    for (int at = 0; at < ready_clients; at++)
        if (typists[at]->due_at && typists[at]->due_at <= time) { typists[at]->due_at = 0; press(typists[at]); }
}

static void serve_host(struct peer *peer) {
    ssize_t count = bulk ? write(peer->fd, block + peer->offset, block_size - peer->offset)
                         : read(peer->fd, input, sizeof input);
    if (count < 0 && errno == EAGAIN) return;
    if (count <= 0) drop(peer);
    else if (bulk) peer->offset = (peer->offset + count) % block_size;
    else require(write(peer->fd, input, count) == count, "echo");
}

static int compare(const void *a, const void *b) {
    return (*(float *)a > *(float *)b) - (*(float *)a < *(float *)b);
}

int main(int count, char **arguments) {
    require(count >= 6, "usage");
    int binary = !strcmp(arguments[1], "binary"), clients = atoi(arguments[4]);
    bulk = binary || !strcmp(arguments[1], "text");
    paced = !strcmp(arguments[1], "paced");
    typing = !strcmp(arguments[1], "typists");
    require(!typing || clients <= MOST_TYPISTS, "too many typists");
    redial = !strcmp(arguments[1], "sessions");
    front_port = atoi(arguments[3]);
    if (count > 6) tls_context = SSL_CTX_new(TLS_client_method());
    signal(SIGPIPE, SIG_IGN);
    signal(SIGTERM, stop);
    while (block_size < BLOCK) {
        unsigned char byte = binary ? random() : block_size % 80 == 79 ? '\n' : ' ' + random() % 95;
        block[block_size++] = byte;
        if (byte == 255) block[block_size++] = byte;
    }

    struct sockaddr_in address = loopback(atoi(arguments[2]));
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    require(!bind(fd, (void *)&address, sizeof address) && !listen(fd, 4096), "listen");
    poller = epoll_create1(0);
    struct peer *listener = adopt(fd, 0, EPOLLIN);
    for (int client = 0; client < clients; client++) dial();

    double seconds = atof(arguments[5]), warm_at = now() + WARM_UP;
    while (!began || (now() < began + seconds && !stopped)) {
        if (!began && now() > warm_at && ready_clients >= clients) { began = now(); done = samples = 0; }
        if (typing) press_due_keys();
        struct epoll_event events[256];
        for (int at = 0, ready = epoll_wait(poller, events, 256, typing ? 1 : 100); at < ready; at++) {
            struct peer *peer = events[at].data.ptr;
            if (peer != listener) (peer->is_client ? serve_client : serve_host)(peer);
            else while ((fd = accept4(listener->fd, 0, 0, SOCK_NONBLOCK)) >= 0) adopt(fd, 0, bulk ? EPOLLOUT : EPOLLIN);
        }
    }
    seconds = now() - began;
    qsort(round_trips, samples, sizeof(float), compare);
    printf("%f %f %f %f\n", done / seconds, round_trips[samples / 2] * 1e6, round_trips[samples * 99 / 100] * 1e6,
           round_trips[samples ? samples - 1 : 0] * 1e6);
}
