"use strict";

const NUMBERS = /[-+]?\d+\.?\d*(?:e[-+]?\d+)?/gi;
const words = new Intl.Collator(undefined, { numeric: true });

// A cell such as "2 / 0 / 1" or "[16,8]" sorts by its numbers in turn.
function sortKey(cell, isText) {
  return { cell, numbers: isText ? [] : (cell.match(NUMBERS) || []).map(Number) };
}

function compare(a, b) {
  const shared = Math.min(a.numbers.length, b.numbers.length);
  for (let i = 0; i < shared; i++) {
    if (a.numbers[i] !== b.numbers[i]) return a.numbers[i] - b.numbers[i];
  }
  return a.numbers.length - b.numbers.length || words.compare(a.cell, b.cell);
}

function makeSortable(box) {
  const table = JSON.parse(box.querySelector("script").textContent);
  const links = new Map(Object.entries(table.links));
  const headings = [...box.querySelectorAll("th")];
  const [menu, range, previous, next] = box.querySelector(".controls").children;
  let rows = table.rows;
  let start = 0;

  function show(from) {
    const chosen = rows.filter((row) => !menu.value || row[table.filter_column] === menu.value);
    const body = document.createElement("tbody");
    start = from;
    for (const row of chosen.slice(start, start + table.page_size)) {
      const line = body.insertRow();
      row.forEach((text, column) => {
        let cell = line.insertCell();
        if (table.text_columns.includes(column)) cell.className = "text";
        if (column === 0 && links.has(text)) {
          cell = cell.appendChild(document.createElement("a"));
          cell.href = links.get(text);
        }
        cell.textContent = text;
      });
    }
    box.querySelector("tbody").replaceWith(body);
    const end = start + body.rows.length;
    range.textContent = `${start + 1} to ${end} of ${chosen.length}`;
    previous.disabled = start === 0;
    next.disabled = end === chosen.length;
  }

  function sortBy(column) {
    const sign = headings[column].getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const isText = table.text_columns.includes(column);
    for (const heading of headings) heading.removeAttribute("aria-sort");
    headings[column].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    // Blank cells go last in both directions.
    rows = rows
      .map((row) => ({ row, key: sortKey(row[column], isText) }))
      .sort((a, b) => !a.key.cell - !b.key.cell || sign * compare(a.key, b.key))
      .map(({ row }) => row);
    show(0);
  }

  if (table.filter_column !== null) {
    const kinds = new Set(rows.map((row) => row[table.filter_column]));
    for (const kind of kinds) menu.add(new Option(kind));
  }
  menu.hidden = menu.length <= 2;
  menu.onchange = () => show(0);
  previous.hidden = next.hidden = rows.length <= table.page_size;
  previous.onclick = () => show(start - table.page_size);
  next.onclick = () => show(start + table.page_size);
  headings.forEach((heading, column) => (heading.onclick = () => sortBy(column)));
  box.querySelector(".controls").hidden = menu.hidden && next.hidden;
  show(0);
}

function offerDownload(image) {
  const link = document.createElement("a");
  link.href = image.src;
  link.download = `${image.parentElement.id}.svg`;
  link.textContent = "Save as SVG";
  image.nextElementSibling.append(" ", link);
}

document.querySelectorAll(".sortable").forEach(makeSortable);
document.querySelectorAll("figure img").forEach(offerDownload);
