// Draws the charts of a saved page from the data in it (see views/page.py).
"use strict";

async function showWithLegend(plot, place, height, entries) {
  const frame = element("div", "");
  frame.style.height = `${height}px`;
  place.append(frame, entries.length > 1 ? legend(entries) : "");
  await Bokeh.Plotting.show(plot, frame);
}

/** Lifts the pen where the data has a hole, so that a silence is not drawn as a line. */
function withGaps(line) {
  const steps = line.x.slice(1).map((x, n) => x - line.x[n]);
  const longest = 10 * Float64Array.from(steps).sort()[steps.length >> 1];
  const broken = (values) =>
    values.flatMap((value, n) => (steps[n] > longest ? [value, NaN] : [value]));
  return { x: broken(line.x), y: broken(line.y) };
}

const inNameOrder = (a, b) => a.name.localeCompare(b.name, "en", { numeric: true });

const DRAW = {
  async lines(data, place) {
    const range = data.robust ? robustRange(data.lines.flatMap((line) => line.y)) : data.y_range;
    const plot = newChart({
      x_axis_label: data.x_label,
      y_axis_label: data.y_label,
      y_axis_type: data.log ? "log" : "linear",
      ...(range && { y_range: range }),
    });
    const entries = new Map();
    const [x, y] = [field("x"), field("y")];
    for (const line of data.lines) {
      const values = line.style === "line" && !data.marks ? withGaps(line) : line;
      const shared = { x, source: source({ x: numbers(values.x), y: numbers(values.y) }) };
      const draw = {
        line: () =>
          plot.line({ ...shared, y, color: line.colour, line_width: 1.6, name: line.name }),
        dots: () =>
          plot.scatter({
            ...shared,
            y,
            fill_color: line.colour,
            line_color: null,
            size: 3.5,
            name: line.name,
          }),
        band: () =>
          plot.varea({
            ...shared,
            y1: 0,
            y2: y,
            fill_color: line.colour,
            fill_alpha: 0.24 / data.lines.length,
          }),
      };
      if (!entries.has(line.name)) entries.set(line.name, { ...line, renderers: [] });
      entries.get(line.name).renderers.push(draw[line.style]());
    }
    const tooltips = [
      ["", "$name"],
      [data.x_label, "@x{0.000}"],
      [data.y_label, "@y{0.000}"],
    ];
    plot.add_tools(
      new Bokeh.HoverTool({ tooltips, renderers: plot.renderers.filter((each) => each.name) }),
    );
    if (data.marks) {
      const marks = source(columns(data.marks, "x", "y", "text"));
      plot.scatter({ x, y, size: 7, color: css("text"), source: marks });
      plot.text({
        x,
        y,
        text: field("text"),
        x_offset: 9,
        y_offset: 13,
        ...lettering("", css("text")),
        source: marks,
      });
    }
    await showWithLegend(plot, place, 290, [...entries.values()].sort(inNameOrder));
  },

  async map({ site, tracks, routes }, place) {
    const layers = new Layers();
    const paths = (lines) =>
      lines.map((line) => ({ ...line, xs: numbers(line.x), ys: numbers(line.y) }));
    const ends = tracks.map((track) => ({ ...track, x: track.x.at(-1), y: track.y.at(-1) }));
    const beacons = site.users.filter(
      (user) => user.position && !ends.some((end) => end.name === user.name),
    );
    layers.set(
      "nodes",
      site.nodes.map((node) => nodeMark(node)),
    );
    layers.set("tracks", paths(tracks));
    layers.set("routes", paths(routes));
    layers.set("users", [
      ...ends,
      ...beacons.map((user) => ({ ...user, x: user.position[0], y: user.position[1] })),
    ]);
    layers.set(
      "ellipses",
      tracks.flatMap(({ ellipses, colour }) =>
        ellipses.map((fix) => ({ ...ellipse(...fix), colour })),
      ),
    );
    await showWithLegend(newMap(site, layers), place, 560, []);
  },

  async bokeh({ item }, place) {
    const document_ = Bokeh.Document.from_json(item.doc);
    for (const model of document_.all_models) if (model instanceof Bokeh.Plot) applyStyle(model);
    await Bokeh.embed.add_document_standalone(document_, place);
  },
};

(async () => {
  const drawings = JSON.parse(document.getElementById("drawings").textContent);
  for (const [index, data] of drawings.entries()) {
    await DRAW[data.kind](data, document.getElementById(`drawing-${index}`));
  }
  document.body.dataset.drawn = drawings.length;
})();
