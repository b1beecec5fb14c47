// Keeps a page current without a reload, so that scroll position, focus and typed text stay.
const INTERVAL_MS = 3000;

async function refresh() {
  const offline = document.getElementById("offline");
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(INTERVAL_MS * 2) });
    if (response.redirected) return location.assign(response.url); // The session has ended.
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("live");
    const live = document.getElementById("live");
    const focused = live.contains(document.activeElement) && document.activeElement.href;
    live.replaceChildren(...fresh.childNodes);
    [...live.querySelectorAll("a")].find((link) => link.href === focused)?.focus({ preventScroll: true });
    offline.hidden = true;
    if ("finished" in fresh.dataset) return;
  } catch {
    offline.hidden = false;
  }
  setTimeout(refresh, INTERVAL_MS);
}

setTimeout(refresh, INTERVAL_MS);
