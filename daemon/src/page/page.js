"use strict";

const POLL_MS = 2000;
const TIMEOUT_MS = 5000;
// Fixed, so that a colour means the same in every field and from one poll to the next.
const HEAT_LEVELS = ["1", "2", "3–4", "5–8", "9–16", "17–32", "33+"];
const DEFERRALS = {
  disk_space: "the disk is nearly full, or short of inodes",
  memory: "memory is short",
  io_stall: "the machine is stalled on IO",
  disk_throughput: "the disk is busy",
  cpu: "other processes use up the CPU quota",
  pressure_unknown: "the sample of the load is late, or the disk does not answer",
  publish_interval: "waiting out the publish interval",
  writer_active: "a writer is active",
  locked: "the dataset is locked",
  lease_unavailable: "the lease cannot be read or written, so perhaps no daemon works on this dataset",
  retry: "waiting to try again after a failure",
  branch: "a branch needs the fragments as they are",
};
const STAGES = {
  survey: "the dataset cannot be opened, read or planned",
  lease: "the lease cannot be taken or renewed",
  merge: "a merge cannot read its inputs or write its output",
  publish: "finished work cannot be committed",
  lineage: "a lineage that is about to fill cannot be cut",
};

const byId = (id) => document.getElementById(id);

// `append` makes text nodes of strings, which is what keeps names from the store from being markup.
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.flat().filter(Boolean));
  return node;
}

const numbers = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, maximumFractionDigits: 0, roundingPriority: "morePrecision" });
const count = (value) => numbers.format(value);
const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
const chip = (text, tone = "") => element("span", `chip ${tone}`, text);
const note = (label, text, tone) => text && element("p", `note ${tone}`, element("b", "", `${label}: `), text);
const muted = (text) => element("span", "muted", text);
const optional = (value, format) => (value == null ? "–" : format(value));

function bytes(value) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  return `${count(value / 1024 ** power)} ${units[power]}`;
}

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

function facts(pairs) {
  const fact = ([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value));
  return element("dl", "facts", pairs.filter(Boolean).map(fact));
}

function table(className, title, headings, rows) {
  const row = (tag, cells) => element("tr", "", cells.map((cell) => element(tag, "", cell)));
  const body = rows.length ? element("table", "", row("th", headings), rows.map((cells) => row("td", cells))) : muted("None");
  return element("div", className, element("h3", "", title), body);
}

function heatMap({ cells_per_tile: cellsPerTile, tiles }) {
  const run = cellsPerTile > 1 ? `worst of up to ${count(cellsPerTile)} cells` : "";
  const tile = ({ key, fragments }) => {
    const node = element("i", `heat${Math.min(HEAT_LEVELS.length - 1, Math.ceil(Math.log2(Math.max(fragments, 1))))}`);
    node.dataset.tip = `${key}: ${plural(fragments, "fragment")}${run && ` (${run})`}`;
    return node;
  };
  const map = element("div", "heat", tiles.map(tile));
  map.setAttribute("role", "img");
  map.setAttribute("aria-label", "Heat map of fragments per cell");
  const swatches = HEAT_LEVELS.map((label, level) => element("span", "", element("i", `heat${level}`), label));
  return [map, element("div", "row legend muted", muted("Fragments per cell"), swatches, run && muted(`Each tile is the ${run}`))];
}

function fieldView(field) {
  const reading = ({ name, value }) => chip(`${name} ${typeof value === "number" ? count(value) : value}`);
  const counts = [plural(field.cells, "cell"), plural(field.fragments, "fragment"), bytes(field.bytes)];
  if (field.worst_cell) counts.push(`worst cell ${count(field.worst_cell.fragments)}`);
  return element(
    "section",
    "field",
    element(
      "div",
      "row",
      element("h3", "", field.field),
      muted(field.kind),
      field.skipped ? muted(`Skipped: ${field.skipped}`) : element("span", "", counts.join(" · ")),
      (field.readings ?? []).map(reading),
    ),
    note("Refused", field.refused, "bad"),
    note("Held", field.held, "warn"),
    field.advice !== "none" && note("Advice", field.advice, "warn"),
    field.uncuttable && muted(`${bytes(field.uncuttable.bytes)} of lineage cannot be cut: ${field.uncuttable.reason}`),
    field.heat?.tiles.length > 0 && heatMap(field.heat),
  );
}

function lineageView({ used, limit }) {
  const meter = Object.assign(element("meter"), { low: 0.7, high: 0.9, optimum: 0, value: used / limit });
  return [`${((100 * used) / limit).toFixed(1)}% of ${bytes(limit)}`, meter];
}

const deferral = ({ deferred }) => DEFERRALS[deferred] ?? deferred;

function stateChip(dataset) {
  if (dataset.failing.length) return chip(`failing: ${dataset.failing.join(", ")}`, "bad");
  if (dataset.error) return chip("failing", "bad");
  if (dataset.last_survey == null) return chip("starting");
  if (dataset.deferred === "standby" || (!dataset.is_active && dataset.lease_owner)) {
    return chip(dataset.lease_owner ? `standby: ${dataset.lease_owner} has the lease` : "standby", "warn");
  }
  if (dataset.deferred) return chip(`deferred: ${deferral(dataset)}`, "warn");
  if (dataset.running.length) return chip("merging", "good");
  return chip(dataset.backlog_merges ? "work pending" : "idle", "good");
}

function datasetView(dataset, now) {
  const { totals, quarantined, quarantined_total: quarantinedTotal } = dataset;
  const ago = (time) => `${duration(now - time)} ago`;
  const shown = quarantinedTotal > quarantined.length ? ` (the first ${quarantined.length} of ${count(quarantinedTotal)})` : "";
  return element(
    "section",
    "card",
    element(
      "div",
      "row",
      element("h2", "", dataset.dataset),
      chip(`ref ${dataset.ref}`),
      stateChip(dataset),
      quarantinedTotal > 0 && chip(`${count(quarantinedTotal)} quarantined`, "bad"),
    ),
    dataset.failing.map((stage) => note(`Failing ${stage}`, STAGES[stage] ?? "see the log", "bad")),
    note("Last error", dataset.error, "bad"),
    // An error takes the chip, which would otherwise give this reason.
    dataset.error && dataset.deferred !== "standby" && note("Deferred", deferral(dataset), "warn"),
    facts([
      ["Fragments", count(dataset.fields.reduce((sum, field) => sum + field.fragments, 0))],
      ["Backlog", `${plural(dataset.backlog_merges, "merge")}, ${bytes(dataset.backlog_bytes)}`],
      dataset.lineage && ["Lineage", lineageView(dataset.lineage)],
      ["Merges", count(totals.merges)],
      ["Publishes", count(totals.publishes)],
      ["Conflicts", count(totals.conflicts)],
      ["Last survey", optional(dataset.last_survey, ago)],
      ["Last success", optional(dataset.last_success, ago)],
    ]),
    dataset.fields.map(fieldView),
    element(
      "div",
      "tables",
      table(
        "running",
        "Running merges",
        ["Field", "Group", "Inputs", "Size", "For"],
        dataset.running.map((m) => [m.field, m.group, count(m.inputs), bytes(m.bytes), duration(now - m.started)]),
      ),
      table(
        "publishes",
        "Recent publishes",
        ["When", "Version", "Merges", "Fragments collapsed"],
        dataset.recent_publishes.map((p) => [ago(p.at), p.version.slice(0, 16), count(p.merges), count(p.fragments_collapsed)]),
      ),
      quarantined.length > 0 &&
        table(
          "quarantine",
          `Quarantined groups${shown}`,
          ["Field", "Group", "Cause"],
          quarantined.map((q) => [q.field, q.group ?? "whole field", q.cause]),
        ),
    ),
  );
}

function storeView(store, now) {
  const isCollected = store.retention_seconds != null;
  return element(
    "section",
    "card",
    element(
      "div",
      "row",
      element("h3", "", `Store ${store.store}`),
      chip(isCollected ? `retention ${duration(store.retention_seconds)}` : "retention off"),
    ),
    note("Checking commits against the trash fails", store.look_error, "bad"),
    note("The last pass failed", store.pass_error, "bad"),
    facts([
      ["In the store", optional(store.store_bytes, bytes)],
      ["Live", optional(store.live_bytes, bytes)],
      ["Reclaimable", optional(store.reclaimable_bytes, bytes)],
      store.trash_bytes > 0 && ["Of that in the trash", bytes(store.trash_bytes)],
      store.free_bytes != null && ["Free on its disk", bytes(store.free_bytes)],
      (isCollected || store.collected_bytes > 0) && ["Collected", bytes(store.collected_bytes)],
      store.restored_objects > 0 && ["Put back", plural(store.restored_objects, "object")],
      ["Last scan", optional(store.last_scan, (time) => `${duration(now - time)} ago`)],
    ]),
  );
}

function pressureView(pressure) {
  return element(
    "section",
    "card",
    facts([
      ["IO pressure", optional(pressure.io_stall_percent, (percent) => `${percent.toFixed(1)}% stalled`)],
      ["Disk traffic of others", optional(pressure.disk_throughput, (rate) => `${bytes(Math.round(rate))}/s`)],
      pressure.cpu_quota_percent != null && ["CPU quota used by others", `${pressure.cpu_quota_percent.toFixed(1)}%`],
      ["Free memory", optional(pressure.free_memory, bytes)],
      pressure.cgroup_memory && ["Memory limit", bytes(pressure.cgroup_memory.limit)],
      ...Object.entries(pressure.free_disk).map(([root, free]) => [`Free in ${root}`, bytes(free)]),
      ...Object.entries(pressure.free_inodes).map(([root, free]) => [`Free inodes in ${root}`, count(free)]),
    ]),
    pressure.missing.map(({ signal, directory, cause }) =>
      note("Not measured", `${signal}${directory ? ` of ${directory}` : ""}: ${cause}`, "warn"),
    ),
  );
}

function patternsView(unmatched) {
  const advice = "Check the ref key in the config file, and that the store can be listed. The log has the details.";
  return element("section", "card", note(`No Ref matches ${plural(unmatched, "pattern")}`, advice, "warn"));
}

function render(report) {
  byId("version").textContent = `${report.version} · updated ${new Date(report.now * 1000).toLocaleTimeString()}`;
  // Replacing the nodes would drop the selection of someone who is copying a cause.
  const selection = getSelection();
  if (!selection.isCollapsed && byId("status").contains(selection.anchorNode)) {
    byId("version").append(" · paused while text is selected");
    return;
  }
  const datasets = report.datasets.map((dataset) => datasetView(dataset, report.now));
  if (!datasets.length) datasets.push(element("p", "card", "No datasets yet."));
  const patterns = report.unmatched_patterns > 0 ? [patternsView(report.unmatched_patterns)] : [];
  const stores = report.stores.map((store) => storeView(store, report.now));
  byId("status").replaceChildren(pressureView(report.pressure), ...patterns, ...stores, ...datasets);
}

function showOutage(error) {
  byId("outage").hidden = !error;
  byId("outage").textContent = error ? `The daemon is unreachable (${error.message}). Anything below is out of date.` : "";
  byId("status").classList.toggle("stale", Boolean(error));
}

async function poll() {
  try {
    const response = await fetch("status.json", { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    render(await response.json());
    showOutage(null);
  } catch (error) {
    showOutage(error);
  }
  setTimeout(poll, POLL_MS);
}

document.addEventListener("pointerover", ({ target, clientX, clientY }) => {
  const tooltip = byId("tooltip");
  tooltip.textContent = target.dataset?.tip ?? "";
  tooltip.hidden = !tooltip.textContent;
  tooltip.style.left = "0";
  tooltip.style.left = `${Math.max(0, Math.min(clientX + 12, innerWidth - tooltip.offsetWidth - 24))}px`;
  tooltip.style.top = `${clientY - tooltip.offsetHeight - 12}px`;
});

poll();
