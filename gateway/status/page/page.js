// Fetches the page again every few seconds, and as the filter is typed. Without this, the page still works.
"use strict";

const INTERVAL = 5000;
const PATIENCE = 10000;
const TYPING_PAUSE = 200;
const filter = document.querySelector("#filter [name=q]");
let timer;
let latest; // the request whose answer will be shown

function refreshIn(delay) {
  clearTimeout(timer);
  timer = setTimeout(refresh, delay);
}

async function refresh() {
  if (document.hidden) return;
  const request = (latest = fetchPage());
  const fresh = await request;
  if (request !== latest) return;
  refreshIn(INTERVAL);
  document.getElementById("no-answer").hidden = Boolean(fresh);
  document.title = fresh ? fresh.title : "No answer from the Telnet gateway";
  if (fresh) keepingThePlace(() => show(fresh));
}

async function fetchPage() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    return response.ok && page.getElementById("attention") ? page : null; // a proxy may answer in its stead
  } catch {
    return null;
  }
}

function show(fresh) {
  for (const part of document.querySelectorAll("[data-live]")) update(part, fresh.getElementById(part.id));
}

// Replaces only what differs, so that a selected command and the keyboard's focus stay where they are.
function update(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (!old.hasChildNodes() || old.id !== fresh.id || old.nodeName !== fresh.nodeName) {
    old.replaceWith(fresh);
    return;
  }
  for (const { name } of [...old.attributes]) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  updateChildren(old, [...fresh.childNodes]);
}

function updateChildren(parent, wanted) {
  const ids = new Set(wanted.map((node) => node.id));
  for (const child of [...parent.children]) if (child.id && !ids.has(child.id)) child.remove();
  const kept = new Set([...parent.children].map((child) => child.id));
  let next = parent.firstChild;
  for (const node of wanted) {
    // A row that stays is paired with its new self, however many rows have come or gone before it.
    while (node.id && kept.has(node.id) && next && next.id !== node.id) {
      const passed = next;
      next = next.nextSibling;
      passed.remove();
    }
    if (!next || (next.id && next.id !== node.id)) {
      parent.insertBefore(node, next);
    } else {
      const old = next;
      next = next.nextSibling;
      update(old, node);
    }
  }
  while (next?.nextSibling) next.nextSibling.remove();
  next?.remove();
}

// What was at the top of the window stays there, though rows come and go above it.
function keepingThePlace(change) {
  const top = (element) => element.getBoundingClientRect().top;
  const inView = [...document.querySelectorAll("main [id]:not(pattern)")]
    .map((element) => [element.id, top(element)])
    .filter(([, before]) => before >= 0 && before < innerHeight);
  const wasAtTheTop = scrollY === 0;
  change();
  const [id, before] = inView.find(([id]) => document.getElementById(id)) ?? [];
  if (id && !wasAtTheTop) scrollBy(0, top(document.getElementById(id)) - before);
}

filter.addEventListener("input", () => {
  const address = new URL(location);
  for (const name of ["q", "lines", "sessions"]) address.searchParams.delete(name);
  if (filter.value) address.searchParams.set("q", filter.value);
  history.replaceState(null, "", address);
  refreshIn(TYPING_PAUSE);
});
document.addEventListener("visibilitychange", () => refreshIn(0));
refreshIn(INTERVAL);
