// Fills a saved page with its charts (see views/page.py). Those in a tab wait until it is opened.
"use strict";

const DRAWINGS = JSON.parse(document.getElementById("drawings").textContent);

async function drawChart(place) {
  const data = DRAWINGS[place.id.replace("drawing-", "")];
  const { plot, entries = [], height, table, problem } = DRAW[data.kind](data);
  const frame = element("div", "");
  frame.style.height = height;
  place.append(frame, entries.length > 1 ? legend(entries) : "");
  if (problem) place.prepend(element("p", "note problem", problem));
  const view = await Bokeh.Plotting.show(plot, frame);
  const heading = place.parentElement.querySelector("h2");
  heading.before(saveButtons(view, heading.textContent, entries, table));
}

async function drawVisible() {
  delete document.body.dataset.drawn;
  for (const place of document.querySelectorAll(".drawing"))
    if (!place.hasChildNodes() && !place.closest("[hidden]"))
      await drawChart(place).catch((error) => {
        place.replaceChildren(element("p", "note problem", `This could not be drawn: ${error}`));
        reportError(error);
      });
  document.body.dataset.drawn = document.querySelectorAll(".save").length;
}

function addTabBar(first) {
  const tabs = [];
  for (let tab = first; tab?.matches(".tab"); tab = tab.nextElementSibling) tabs.push(tab);
  const buttons = tabs.map((tab) => element("button", "", tab.dataset.name));
  const open = (chosen) =>
    tabs.forEach((tab, n) => {
      tab.hidden = n !== chosen;
      buttons[n].ariaPressed = String(n === chosen);
    });
  buttons.forEach((button, n) => {
    button.onclick = () => {
      open(n);
      drawVisible();
    };
  });
  first.before(element("div", "tabs wide", ...buttons));
  open(Math.max(0, tabs.findIndex((tab) => tab.matches(".first"))));
}

document.querySelectorAll(".tab:not(.tab + .tab)").forEach(addTabBar);
drawVisible();
