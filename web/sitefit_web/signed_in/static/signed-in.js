// Conveniences only: every page works without this file.

for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => window.print());
}

// Reading a source can take minutes. Say so, and do not send the form twice.
document.addEventListener("submit", (event) => {
  const button = event.submitter;
  if (event.target.querySelector("[aria-busy]")) {
    event.preventDefault();
  } else if (button?.dataset.busy) {
    button.setAttribute("aria-busy", "true");
    button.dataset.idle = button.textContent;
    button.textContent = button.dataset.busy;
  }
});

// The Back button can bring a page back just as it was left.
window.addEventListener("pageshow", () => {
  for (const button of document.querySelectorAll("[aria-busy]")) {
    button.removeAttribute("aria-busy");
    button.textContent = button.dataset.idle;
  }
});

for (const field of document.querySelectorAll("[data-select]")) {
  field.addEventListener("focus", () => field.select());
}
