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

function amount(value, digits, unit) {
  const style = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return Number.isFinite(value) ? `${value.toLocaleString("en", style)} ${unit}`.trim() : "–";
}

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

/** The words for a node's state, how bad it is, and where its card goes. */
function judge(news) {
  if (!news) return { text: "waiting", grade: "warning", order: 1 };
  const { status, users, age_s } = news;
  if (status.state === "stopped") return { text: "stopped", grade: "", order: 4 };
  if (status.state === "silent" || age_s > STALE_S) {
    return { text: `silent ${duration(status.silent_s + age_s)}`, grade: "trouble", order: 0 };
  }
  if (status.state === "stalled") return { text: "radio stalled", grade: "trouble", order: 0 };
  if (status.state !== "running") return { text: status.state, grade: "warning", order: 1 };
  const locked = users.filter((user) => user.locked).length;
  if (!locked) return { text: "searching", grade: "", order: 3 };
  return {
    text: users.length > 1 ? `locked ${locked}/${users.length}` : "locked",
    grade: "good",
    order: 2,
  };
}

class NodeCard {
  constructor(node, site) {
    Object.assign(this, { node, site, picture: null, verdict: judge(null) });
    this.pill = element("span", "pill");
    this.canvas = element("canvas", "");
    this.facts = element("dl", "");
    const heading = element("h3", "", dot(node.colour), element("span", "", node.name), this.pill);
    this.element = element("article", "card node", heading, this.canvas, this.facts);
    this.element.dataset.node = node.name;
  }

  show(news, offset, followed) {
    const { text, grade, order } = (this.verdict = judge(news));
    const heard =
      grade !== "good"
        ? undefined
        : news.users.find((user) => user.name === followed && user.locked);
    this.pill.textContent = text;
    this.pill.className = `pill ${grade}`;
    this.element.classList.toggle("trouble", grade === "trouble");
    this.element.style.order = order;
    this.facts.replaceChildren(...this.describe(news?.status, heard, offset));
    this.canvas.classList.toggle("old", !heard);
    if (this.picture === this.painted && this.canvas.clientWidth === this.paintedWidth) return;
    [this.painted, this.paintedWidth] = [this.picture, this.canvas.clientWidth];
    this.canvas.width = 0; // wipes it
    if (this.picture) this.paint();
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

  /** Azimuth runs to the right and delay upward (see core/picture.py). Rings mark tracked paths. */
  paint() {
    const { azimuths, delays, early } = this.site.picture;
    const bytes = Uint8Array.from(atob(this.picture.picture), (character) =>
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

    const [width, height] = [this.canvas.clientWidth, this.canvas.clientHeight - 13];
    this.canvas.width = devicePixelRatio * width;
    this.canvas.height = devicePixelRatio * this.canvas.clientHeight;
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.drawImage(small, 0, 0, width, height);
    const across = (azimuth) => width * ((azimuth / (2 * Math.PI) + 1.5 + 0.5 / azimuths) % 1);
    const up = (delayNs) => height * (1 - (delayNs / stepNs + early + 0.5) / delays);
    for (const path of this.picture.paths) {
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
}
