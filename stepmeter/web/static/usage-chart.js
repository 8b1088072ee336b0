const canvas = document.getElementById("chart");
const { labels, views } = JSON.parse(canvas.dataset.chart);
const buttons = document.querySelectorAll("[data-view]");
const MAX_LABEL = 28;

// Two long names can differ in any part, so a shortened one also gets its place in the list below the chart.
function shortened(name, place) {
  const letters = [...name];
  if (letters.length <= MAX_LABEL) return name;
  return `${letters.slice(0, MAX_LABEL - 8).join("")}…${letters.slice(-7).join("")} (${place + 1})`;
}

function draw() {
  const style = getComputedStyle(canvas);
  const color = (name) => style.getPropertyValue(`--${name}`);
  const { view } = document.querySelector("[data-view][aria-pressed=true]").dataset;
  const { series, currency, divisor = 1, is_stacked: stacked = false } = views[view];
  const format = currency && { style: "currency", currency, maximumFractionDigits: 4 };
  const sum = (items) => items.reduce((total, item) => total + item.raw, 0).toLocaleString("en", format);
  Chart.defaults.font.family = style.fontFamily;
  Chart.defaults.color = color("muted");
  Chart.getChart(canvas)?.destroy();
  new Chart(canvas, {
    type: "bar",
    data: {
      labels,
      datasets: series.map((each, place) => ({
        type: each.type,
        label: shortened(each.label, place),
        data: each.data.map((value) => value && value / divisor),
        backgroundColor: color(each.color),
        borderColor: color(each.color),
        borderWidth: each.type === "line" ? 2 : 0,
        order: each.type === "line" ? 0 : 1,
        pointRadius: 1.5,
        borderRadius: 3,
        maxBarThickness: 44,
      })),
    },
    options: {
      animation: false,
      locale: "en",
      maintainAspectRatio: false,
      interaction: { mode: "index", intersect: false },
      scales: {
        x: {
          stacked,
          grid: { display: false },
          border: { color: color("line") },
          ticks: { maxRotation: 0, autoSkipPadding: 24 },
        },
        y: {
          stacked,
          grid: { color: color("line"), drawTicks: false },
          border: { display: false },
          ticks: { maxTicksLimit: 6, padding: 8, ...(format ? { format } : { precision: 0 }) },
        },
      },
      plugins: {
        legend: { position: "bottom", labels: { usePointStyle: true, boxHeight: 7, padding: 16 } },
        tooltip: {
          padding: 10,
          boxPadding: 4,
          usePointStyle: true,
          callbacks: { footer: (items) => (stacked ? `Total ${view.toLowerCase()}: ${sum(items)}` : "") },
        },
      },
    },
  });
}

for (const button of buttons) {
  button.addEventListener("click", () => {
    for (const other of buttons) other.setAttribute("aria-pressed", other === button);
    draw();
  });
}
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
draw();
