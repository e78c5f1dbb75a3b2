// Bokeh charts in the page's colours. Text from a run reaches the page only through `element`.
"use strict";

const css = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const field = (name) => ({ field: name });
const source = (data) => new Bokeh.ColumnDataSource({ data });
const numbers = (values) => Float64Array.from(values, (value) => value ?? NaN);

/** A new element. Strings among the children become text, never markup. */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function dot(colour) {
  const made = element("i", "dot");
  made.style.background = colour;
  return made;
}

/** From a list of objects to the columns that a Bokeh source holds. */
function columns(rows, ...names) {
  return Object.fromEntries(names.map((name) => [name, rows.map((row) => row[name])]));
}

/** Bokeh's settings for a piece of text, such as an axis's `major_label_`. */
function lettering(prefix, colour = css("muted"), size = "11px") {
  return {
    [`${prefix}text_font`]: getComputedStyle(document.body).fontFamily,
    [`${prefix}text_font_size`]: size,
    [`${prefix}text_font_style`]: "normal",
    [`${prefix}text_color`]: colour,
  };
}

function applyStyle(plot) {
  plot.setv({
    background_fill_color: css("card"),
    border_fill_color: css("card"),
    outline_line_color: null,
  });
  plot.toolbar.setv({ logo: null, autohide: true });
  for (const part of [...plot.below, ...plot.left, ...plot.right, ...plot.above, ...plot.center]) {
    if (part instanceof Bokeh.Axis) {
      part.setv({
        axis_line_color: null,
        major_tick_line_color: null,
        minor_tick_line_color: null,
      });
      part.setv({ major_tick_out: 0, ...lettering("major_label_"), ...lettering("axis_label_") });
    } else if (part instanceof Bokeh.Grid && part.grid_line_color !== null) {
      part.grid_line_color = css("grid");
    } else if (part instanceof Bokeh.ColorBar) {
      part.setv({ background_fill_color: null, major_tick_line_color: null });
      part.setv({ ...lettering("major_label_"), ...lettering("title_") });
    } else if (part instanceof Bokeh.Legend) {
      part.setv({ border_line_color: css("border"), ...lettering("label_", css("text")) });
    }
  }
  return plot;
}

function newChart(options) {
  const usual = {
    sizing_mode: "stretch_both",
    tools: "pan,box_zoom,wheel_zoom,reset",
    toolbar_inner: true,
  };
  return applyStyle(Bokeh.Plotting.figure({ ...usual, ...options }));
}

/** Names with their colours. A click hides or shows that name's renderers. */
function legend(entries) {
  const buttons = entries.map(({ name, colour, renderers }) => {
    const button = element("button", "", dot(colour), name);
    button.onclick = () => {
      for (const renderer of renderers) renderer.visible = !renderer.visible;
      button.ariaPressed = String(renderers[0].visible);
    };
    return button;
  });
  return element("div", "legend", ...buttons);
}

/** A range that holds most of the values, so that a filter's first guesses do not flatten a chart. */
function robustRange(values, least = 0.05) {
  const sorted = Float64Array.from(values.filter(Number.isFinite)).sort();
  const [low, high] = [0.03, 0.97].map(
    (share) => sorted[Math.round(share * (sorted.length - 1))] ?? 0,
  );
  const margin = 0.4 * (high - low) + least;
  return [low - margin, high + margin];
}
