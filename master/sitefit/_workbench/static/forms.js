// For every plain form: ask first where it says to, and show that a slow one is under way.

document.addEventListener("submit", (event) => {
  const button = event.submitter;
  const question = event.target.dataset.confirm;
  if (button?.ariaDisabled === "true" || (question && !confirm(question))) {
    event.preventDefault();
  } else if (button?.dataset.busy) {
    button.ariaDisabled = "true";
    button.textContent = button.dataset.busy;
  }
});

// A page that comes back from the browser's history would still look busy.
addEventListener("pageshow", (event) => {
  if (event.persisted && document.querySelector("[aria-disabled=true]")) location.reload();
});
