// Pictures enlarge on a tap, and whatever is wider than the page says that it scrolls.

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** Show a picture over the page, large enough to read, to be scrolled if it does not fit. */
function enlarge(picture) {
  const large = make("img", { src: picture.src, alt: picture.alt });
  // Our figures have 160 to 200 pixels an inch, so at 60% their text is about 12 px high.
  const width = picture.naturalWidth;
  large.style.minWidth = `${Math.max(0.6 * width, Math.min(width, 720))}px`;
  const close = make("button", { type: "button" }, "Close");
  const dialog = make("dialog", { className: "enlarged", ariaLabel: "Enlarged picture" }, close, large);
  dialog.addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
}

function offerToEnlarge(picture) {
  const link = picture.closest("a");
  const button = make("button", { type: "button", className: "enlarge" });
  (link ?? picture).replaceWith(button);
  button.append(picture, make("span", { className: "hint" }, "Enlarge"));
  button.addEventListener("click", () => enlarge(picture));
  // A picture that led to a page keeps that link. Sphinx links a scaled one to its own file.
  if (link && link.href !== picture.src) {
    button.after(make("a", { href: link.href, className: "picture-link" }, "Go to its page"));
  }
}

/** Fade each edge behind which there is more, and put a hint above. */
function showScrolling(box) {
  const hint = make("div", { className: "hint scroll-hint", ariaHidden: "true" }, "Scroll sideways ↔");
  function update() {
    const hidden = box.scrollWidth - box.clientWidth;
    box.classList.toggle("more-left", box.scrollLeft > 2);
    box.classList.toggle("more-right", hidden - box.scrollLeft > 2);
    if (hidden <= 2) return hint.remove();
    box.tabIndex = 0;
    if (!hint.isConnected && !box.matches("pre")) box.before(hint);
  }
  box.addEventListener("scroll", update, { passive: true });
  const observer = new ResizeObserver(() => requestAnimationFrame(update));
  for (const each of [box, box.querySelector("table, math") ?? box]) observer.observe(each);
}

addEventListener("DOMContentLoaded", () => {
  const all = (selector) => document.querySelectorAll(`main :is(${selector})`);
  all("section img").forEach(offerToEnlarge);
  for (const table of all(".cell_output table")) {
    const box = make("div", { className: "wide-table" });
    table.replaceWith(box);
    box.append(table);
  }
  all("div.math, .wide-table, .pst-scrollable-table-container, pre").forEach(showScrolling);
});
