// What a click on a node opens: its pose, its bearings and its paths, kept up to date.
"use strict";

const AZIMUTH_HISTORY_S = 60;
const POSE_PARTS = ["x", "y", "z", "yaw", "pitch", "roll"];

const degrees = (radians) => (Number.isFinite(radians) ? (radians * 180) / Math.PI : NaN);
const wrapped = (angle) => angle - 360 * Math.round(angle / 360);
const angle = (radians, digits = 1) => amount(degrees(radians), digits, "°");
const percent = (share) => amount(100 * (share ?? NaN), 0, "%");

function poseRows({ survey, estimate, yaw }) {
  return POSE_PARTS.slice(0, yaw === null ? 3 : 6).map((name, n) => {
    const [digits, unit] = n < 3 ? [3, "m"] : [1, "°"];
    const written = (pose) =>
      pose ? `${amount(pose.values[n], digits, "±")} ${amount(pose.sigmas[n], digits, unit)}` : "–";
    const change = estimate ? estimate.values[n] - survey.values[n] : NaN;
    const shown = n < 3 ? change : wrapped(change);
    const far = Math.abs(shown) > 3 * survey.sigmas[n] && survey.sigmas[n] > 0;
    const changed = element("span", far ? "warning" : "", amount(shown, digits, unit));
    return [name, written(survey), written(estimate), changed];
  });
}

/** A row for each quantity and a column for each user, which suits a phone. */
function bearingRows(bearings) {
  const rows = {
    azimuth: (each) => `${angle(each.azimuth)} ± ${angle(each.sigma_azimuth)}`,
    "co-elevation": (each) => angle(each.coelevation),
    SNR: (each) => amount(each.snr_db, 0, "dB"),
    "angle residual": (each) => angle(each.fit?.azimuth),
    "delay residual": (each) => amount(1e9 * (each.fit?.delay_s ?? NaN), 2, "ns"),
    "line of sight": (each) => percent(each.fit?.direct ?? each.los),
  };
  return Object.entries(rows).map(([name, cell]) => [name, ...bearings.map(cell)]);
}

const pathRows = (paths) =>
  paths
    .toSorted((a, b) => a.excess_delay_s - b.excess_delay_s)
    .map((path) => [
      path.excess_delay_s ? amount(1e9 * path.excess_delay_s, 1, "ns") : "direct",
      angle(path.azimuth),
      angle(path.coelevation),
      amount(path.power_db, 1, "dB"),
    ]);

class NodeDetail {
  constructor(site) {
    Object.assign(this, { site, node: null, dialog: byId("detail") });
    this.azimuths = source({ x: [], measured: [], predicted: [] });
    this.dialog.onclick = ({ target, offsetX: x, offsetY: y }) => {
      const { clientWidth, clientHeight } = this.dialog;
      const beside = x < 0 || y < 0 || x > clientWidth || y > clientHeight;
      if (target === this.dialog && beside) this.dialog.close();
    };
  }

  /** Keeps each node's azimuths of the followed user, as often as the page gets news. */
  remember(state, nodes, followed) {
    const now = performance.now() / 1e3;
    for (const { node, user, azimuth, fit } of state.bearings) {
      const { azimuths } = nodes.get(node);
      if (user !== followed || azimuths.at(-1)?.azimuth === azimuth) continue;
      azimuths.push({ time: now, azimuth, toward: fit?.bearing });
      while (now - azimuths[0].time > AZIMUTH_HISTORY_S) azimuths.shift();
    }
    Object.assign(this, { state, followed });
  }

  async open(node) {
    this.node = node;
    this.dialog.showModal();
    this.show();
    if (this.chart) return;
    const labels = { x_axis_label: "time (s)", y_axis_label: "degrees" };
    this.chart = newChart({ ...labels, tools: "", toolbar_location: null });
    const shared = { x: field("x"), source: this.azimuths };
    this.chart.line({ ...shared, y: field("predicted"), line_color: css("muted") });
    this.chart.scatter({ ...shared, y: field("measured"), color: css("good"), size: 4 });
    await Bokeh.Plotting.show(this.chart, byId("azimuths"));
  }

  show() {
    if (!this.dialog.open) return;
    const { name, colour, card, azimuths } = this.node;
    const { problems = [], bearings = [] } = this.state ?? {};
    const pill = element("span", `pill ${card.verdict.grade}`, card.verdict.text);
    replaceIfChanged(byId("detail-name"), [dot(colour), name, pill]);
    const own = problems.filter(([, { source }]) => source === name);
    replaceIfChanged(byId("detail-problems"), own.map(describeEvent));
    fillTable("pose", ["", "surveyed", "estimated", "change"], poseRows(this.node));
    const heard = bearings.filter((each) => each.node === name);
    const users = ["", ...heard.map((each) => each.user)];
    fillTable("bearings", heard.length ? users : ["None of late."], heard.length ? bearingRows(heard) : []);

    const paths = card.picture?.paths ?? [];
    const header = ["excess delay", "azimuth", "co-elevation", "power"];
    byId("paths-of").textContent = `from ${this.followed}${card.hears ? "" : ", when last heard"}`;
    fillTable("paths", paths.length ? header : ["None so far."], pathRows(paths));
    byId("detail-picture").hidden = !card.picture;
    if (card.picture) paintPicture(byId("detail-picture"), card.picture, this.site.picture);

    // Angles stay within half a turn of the latest one, so that a line does not leap at ±180°.
    const last = azimuths.at(-1);
    const near = (radians) => degrees(last.azimuth) + wrapped(degrees(radians - last.azimuth));
    this.azimuths.data = {
      x: azimuths.map(({ time }) => time - last.time),
      measured: azimuths.map(({ azimuth }) => near(azimuth)),
      predicted: azimuths.map(({ toward }) => near(toward)),
    };
  }
}
