// One card for each node: its state, its angle-delay picture and its health.
"use strict";

const STALE_S = 5; // the host tells of every node several times a second
const SHADES = [
  [11, 16, 24],
  [36, 38, 110],
  [118, 48, 150],
  [214, 76, 110],
  [250, 150, 60],
  [253, 244, 180],
];

const byId = (id) => document.getElementById(id);

function amount(value, digits, unit) {
  const style = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  if (!Number.isFinite(value)) return "–";
  return `${value.toLocaleString("en", style)}${unit === "°" ? "" : " "}${unit}`;
}

/** Leaves what is shown alone if it is the same, so that it can be selected and copied. */
function replaceIfChanged(parent, children) {
  const made = element("div", "", ...children);
  if (made.innerHTML !== parent.innerHTML) parent.replaceChildren(...made.childNodes);
}

const tableRow = (tag, cells) =>
  element("tr", "", ...cells.map((cell) => element(tag, "", ...[cell].flat())));

const fillTable = (id, header, rows) =>
  replaceIfChanged(byId(id), [tableRow("th", header), ...rows.map((row) => tableRow("td", row))]);

function duration(seconds) {
  const [size, unit] = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return amount(seconds / size, 0, unit);
}

function shade(level) {
  const place = (level / 255.001) * (SHADES.length - 1);
  const [low, high] = [SHADES[Math.floor(place)], SHADES[Math.floor(place) + 1]];
  return [...low.map((value, n) => value + (place % 1) * (high[n] - value)), 255];
}

/** The words for a node's state, and how bad it is. */
function judge(news) {
  if (!news) return { text: "waiting", grade: "warning" };
  const { status, users, age_s } = news;
  if (status.state === "stopped") return { text: "stopped", grade: "" };
  if (status.state === "silent" || age_s > STALE_S) {
    return { text: `silent ${duration(status.silent_s + age_s)}`, grade: "trouble" };
  }
  if (status.state === "stalled") return { text: "radio stalled", grade: "trouble" };
  if (status.state !== "running") return { text: status.state, grade: "warning" };
  const locked = users.filter((user) => user.locked).length;
  if (!locked) return { text: "searching", grade: "" };
  return {
    text: users.length > 1 ? `locked ${locked}/${users.length}` : "locked",
    grade: "good"
  };
}

class NodeCard {
  constructor(node, site, open) {
    Object.assign(this, { node, site, picture: null, verdict: judge(null) });
    this.pill = element("span", "pill");
    this.canvas = element("canvas", "");
    this.facts = element("dl", "");
    const heading = element("h3", "", dot(node.colour), element("span", "", node.name), this.pill);
    this.element = element("article", "card node", heading, this.canvas, this.facts);
    this.element.dataset.node = node.name;
    Object.assign(this.element, { tabIndex: 0, onclick: open });
    this.element.onkeydown = (event) => {
      if (event.key !== "Enter") return;
      event.preventDefault(); // or the same stroke would press the panel's Close
      open();
    };
  }

  show(news, offset, followed) {
    const { text, grade } = (this.verdict = judge(news));
    const heard =
      grade !== "good"
        ? undefined
        : news.users.find((user) => user.name === followed && user.locked);
    this.pill.textContent = text;
    this.pill.className = `pill ${grade}`;
    this.element.classList.toggle("trouble", grade === "trouble");
    this.hears = Boolean(heard);
    this.facts.replaceChildren(...this.describe(news?.status, heard, offset));
    this.canvas.classList.toggle("old", !heard);
    if (this.picture === this.painted && this.canvas.clientWidth === this.paintedWidth) return;
    [this.painted, this.paintedWidth] = [this.picture, this.canvas.clientWidth];
    this.canvas.width = 0; // wipes it
    if (this.picture) paintPicture(this.canvas, this.picture, this.site.picture);
  }

  describe(status, heard, offset) {
    const fact = (label, value, className = "") => [
      element("dt", "", label),
      element("dd", className, value),
    ];
    let clock = offset
      ? `${amount(offset.ns, 2, "±")} ${amount(offset.sigma_ns, 2, "ns")}`
      : "not known";
    if (this.node.name === this.site.reference) clock = "reference";
    if (!status) return fact("clock", clock, "long");
    const { level_dbfs, clipped_share, latency_s, calibration_age_s } = status;
    const drops = Object.entries(status.drops).filter(([, count]) => count);
    const lost = drops.map((drop) => drop.join(" ")).join(", ");
    const clipping = fact("clipping", amount(100 * clipped_share, 2, "%"), "warning");
    const peak = level_dbfs !== null && fact("peak", amount(level_dbfs, 0, "dBFS"));
    // What a node does not report, such as the age of a calibration that it lacks, is left out.
    const facts = [
      fact("SNR", amount(heard?.snr_db, 0, "dB")),
      clipped_share > 0 ? clipping : peak,
      latency_s !== null && fact("latency", amount(1e3 * latency_s, 0, "ms")),
      calibration_age_s !== null && fact("calibrated", `${duration(calibration_age_s)} ago`),
      lost ? fact("drops", lost, "long warning") : fact("drops", "none"),
      fact("clock", clock, "long"),
    ];
    return facts.filter(Boolean).flat();
  }
}

/** Azimuth runs to the right and delay upward (see core/picture.py). Rings mark tracked paths. */
function paintPicture(canvas, { picture, paths }, { azimuths, delays, early }) {
  const bytes = Uint8Array.from(atob(picture), (character) =>
    character.charCodeAt(0),
  );
  if (bytes.length !== 4 + azimuths * delays) return;
  const stepNs = new DataView(bytes.buffer).getFloat32(0, true);
  const pixels = new ImageData(azimuths, delays);
  bytes.subarray(4).forEach((level, n) => {
    pixels.data.set(
      shade(level),
      4 * ((delays - 1 - Math.floor(n / azimuths)) * azimuths + (n % azimuths)),
    );
  });
  const small = new OffscreenCanvas(azimuths, delays);
  small.getContext("2d").putImageData(pixels, 0, 0);

  const [width, height] = [canvas.clientWidth, canvas.clientHeight - 13];
  canvas.width = devicePixelRatio * width;
  canvas.height = devicePixelRatio * canvas.clientHeight;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.drawImage(small, 0, 0, width, height);
  const across = (azimuth) => width * ((azimuth / (2 * Math.PI) + 1.5 + 0.5 / azimuths) % 1);
  const up = (delayNs) => height * (1 - (delayNs / stepNs + early + 0.5) / delays);
  for (const path of paths) {
    const direct = path.excess_delay_s === 0;
    const [x, y] = [across(path.azimuth), up(1e9 * path.excess_delay_s)];
    pen.beginPath();
    pen.arc(x, y, direct ? 6 : 3, 0, 2 * Math.PI);
    // A dark rim keeps the ring in sight on a bright spot.
    Object.assign(pen, { strokeStyle: "#000000a0", lineWidth: direct ? 4.5 : 2.5 }).stroke();
    Object.assign(pen, {
      strokeStyle: direct ? css("good") : "#ffffff",
      lineWidth: direct ? 2.5 : 1,
    }).stroke();
  }
  Object.assign(pen, {
    font: `9px ${getComputedStyle(document.body).fontFamily}`,
    fillStyle: css("muted"),
  });
  pen.fillText(`+${amount(stepNs * (delays - early), 0, "ns")}`, 3, 10);
  for (const [label, share, textAlign] of [
    ["−180°", 0, "left"],
    ["0°", 0.5, "center"],
    ["180°", 1, "right"],
  ]) {
    Object.assign(pen, { textAlign }).fillText(label, share * width, height + 11);
  }
}
