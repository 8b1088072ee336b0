const canvas = document.getElementById("chart");
const { labels, series } = JSON.parse(canvas.dataset.chart);
const buttons = document.querySelectorAll("[data-measure]");
const MAX_LABEL = 28;

function shortened(name) {
  const letters = [...name];
  return letters.length > MAX_LABEL ? `${letters.slice(0, MAX_LABEL - 1).join("")}…` : name;
}

function draw() {
  const style = getComputedStyle(canvas);
  const color = (name) => style.getPropertyValue(`--${name}`);
  const { measure } = document.querySelector("[data-measure][aria-pressed=true]").dataset;
  const sum = (items) => items.reduce((total, item) => total + item.raw, 0);
  Chart.defaults.font.family = style.fontFamily;
  Chart.defaults.color = color("muted");
  Chart.getChart(canvas)?.destroy();
  new Chart(canvas, {
    type: "bar",
    data: {
      labels,
      datasets: series.map((each, place) => ({
        label: each.name === null ? "All others" : shortened(each.name),
        data: each[measure],
        backgroundColor: color(each.name === null ? "series-rest" : `series-${place + 1}`),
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
          stacked: true,
          grid: { display: false },
          border: { color: color("line") },
          ticks: { maxRotation: 0, autoSkipPadding: 24 },
        },
        y: {
          stacked: true,
          grid: { color: color("line"), drawTicks: false },
          border: { display: false },
          ticks: { precision: 0, maxTicksLimit: 6, padding: 8 },
        },
      },
      plugins: {
        legend: { position: "bottom", labels: { usePointStyle: true, boxHeight: 7, padding: 16 } },
        tooltip: {
          padding: 10,
          boxPadding: 4,
          usePointStyle: true,
          callbacks: { footer: (items) => `Total ${measure}: ${sum(items).toLocaleString("en")}` },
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
