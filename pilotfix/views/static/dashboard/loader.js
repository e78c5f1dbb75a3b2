// If the host stops while the page loads, waits for it and loads the page again.
"use strict";

let loadFailed = false;

/** Stays in its loop until the page is reloaded. */
async function reloadWhenHostAnswers() {
  const health = document.getElementById("health");
  if (health) health.textContent = "The host does not answer. Trying again…";
  for (;;) {
    await new Promise((resume) => setTimeout(resume, 1000));
    const answer = await fetch("site", { signal: AbortSignal.timeout(8000) }).catch(() => null);
    if (answer?.ok) return location.reload();
  }
}

// The error of a script or a style sheet that did not arrive does not bubble, so it is captured.
addEventListener("error", ({ target }) => (loadFailed ||= target !== window), true);
addEventListener("load", () =>
  loadFailed || typeof showDashboard === "undefined" ? reloadWhenHostAnswers() : showDashboard(),
);
