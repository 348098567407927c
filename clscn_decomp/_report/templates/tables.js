"use strict";
// Marks each table and drawing that is wider than its frame, so that the style sheet can say that it scrolls.
const watcher = new ResizeObserver((changes) => {
  // The mark changes the height of the frame, so it waits until the browser has finished this round of observing.
  requestAnimationFrame(() => {
    for (const { target } of changes) target.classList.toggle("scrolls", target.scrollWidth > target.clientWidth + 1);
  });
});
document.querySelectorAll(".wide, .chart").forEach((frame) => watcher.observe(frame));
