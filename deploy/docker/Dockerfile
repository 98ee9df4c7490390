# From the top of the repository: docker build -f deploy/docker/Dockerfile -t telnet-gateway .
FROM python:3.13-slim

# For logout.command = ["end-job", "--ssh", "USER@HOST"]. Its key and known_hosts go in /var/lib/telnet-gateway/.ssh.
RUN apt-get update \
    && apt-get install -y --no-install-recommends openssh-client \
    && rm -rf /var/lib/apt/lists/*
COPY deploy/end-job /usr/local/bin/end-job

WORKDIR /src
COPY pyproject.toml README.md ./
COPY gateway ./gateway
RUN pip install --no-cache-dir . \
    && useradd --system --uid 10023 --home-dir /var/lib/telnet-gateway telnet-gateway \
    && install -d -m 0700 -o telnet-gateway /var/lib/telnet-gateway

WORKDIR /var/lib/telnet-gateway
USER 10023
VOLUME /var/lib/telnet-gateway
EXPOSE 2323 9727 9728
HEALTHCHECK CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9727/healthz', timeout=5)"]
ENTRYPOINT ["telnet-gateway"]
CMD ["run"]
