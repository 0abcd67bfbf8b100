// Follows a run. Once it is over, the same address leads to its result or its error.

const progress = document.getElementById("progress");
const lost = document.getElementById("lost");
const PAUSE_MS = 250;
let shown = "";

async function follow() {
  const response = await fetch(progress.dataset.from).catch(() => null);
  lost.hidden = Boolean(response?.ok);
  if (response?.status === 204) return location.reload();
  const html = response?.ok ? await response.text() : shown;
  if (html !== shown) progress.innerHTML = shown = html;
  setTimeout(follow, lost.hidden ? PAUSE_MS : 8 * PAUSE_MS);
}

follow();
