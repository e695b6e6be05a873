package main

import (
	"bytes"
	"errors"
	"fmt"
	"image/color"
	"math"
	"os"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

var verdictColors = map[string]color.Color{
	"lead": color.RGBA{0, 114, 178, 255},
	"tie":  color.Gray{150},
	"loss": color.RGBA{213, 94, 0, 255},
	"":     color.Gray{215},
}

// A chartRow is a bar, or a title if it has no standing.
type chartRow struct {
	label    string
	standing *standing
}

// chartRows returns the rows from the top down.
func chartRows(cases []caseRuns) (rows []chartRow) {
	cases = slices.DeleteFunc(slices.Clone(cases), func(runs caseRuns) bool { return !runs[0].Charted })
	for _, table := range byTitle(cases) {
		first := table[0][0]
		for i, ours := range first.Ours {
			rows = append(rows, chartRow{label: first.Title + ": " + ours.Name})
			for _, runs := range table {
				rows = append(rows, chartRow{runs[0].Case, new(runs.standing(i))})
			}
		}
	}
	return rows
}

// drawChart draws a bar from 1× for each charted case, on a scale that gives a loss as much room as a lead.
func drawChart(cases []caseRuns, path string) error {
	rows := chartRows(cases)
	if len(rows) == 0 {
		return errors.New("-chart: none of the results is for the chart")
	}
	slices.Reverse(rows)
	p := plot.New()
	p.Title.Text = "Speed against the fastest rival in each case"
	p.Title.Padding = 12
	p.X.Label.Text = "times as fast; the thin line spans the runs"

	// The x axis is the logarithm of the speedup, to the base 2.
	low, high := -1.0, 1.0
	for _, row := range rows {
		if row.standing != nil {
			low = min(low, math.Floor(math.Log2(slices.Min(row.standing.speedups))))
			high = max(high, math.Ceil(math.Log2(slices.Max(row.standing.speedups))))
		}
	}
	var ticks plot.ConstantTicks
	for x := low; x <= high; x++ {
		ticks = append(ticks, plot.Tick{Value: x, Label: fmt.Sprint(math.Exp2(x), "×")})
	}
	p.X.Tick.Marker = ticks

	// The text stands inside the plot, with room to spare, since the reader's font may be wider than the one measured.
	width := high - low
	left, right := low-0.95*width, high+0.03*width
	var texts plotter.XYLabels
	write := func(x, y float64, text string) {
		texts.XYs = append(texts.XYs, plotter.XY{X: x, Y: y})
		texts.Labels = append(texts.Labels, text)
	}
	for i, row := range rows {
		y, s := float64(i), row.standing
		if s == nil {
			write(left, y, row.label)
			continue
		}
		median := medianOf(s.speedups)
		write(left+0.06*width, y, row.label)
		write(right, y, strings.TrimPrefix(fmt.Sprintf("%s: %.2f× %s", s.verdict, median, s.rival()), ": "))
		p.Add(
			segment(0, y, math.Log2(median), y, verdictColors[s.verdict], 10),
			segment(math.Log2(slices.Min(s.speedups)), y, math.Log2(slices.Max(s.speedups)), y, color.Black, 1),
		)
	}
	labels, err := plotter.NewLabels(texts)
	if err != nil {
		return err
	}
	labels.Offset.Y = 2
	for i := range labels.TextStyle {
		labels.TextStyle[i].YAlign = draw.YCenter
		labels.TextStyle[i].Font.Size = 11
	}
	p.Add(labels, segment(0, -0.7, 0, float64(len(rows))-1.3, color.Black, 0.5))
	p.X.Min, p.X.Max = left-0.03*width, right+0.85*width
	p.HideY()
	return saveWithMargin(p, 660, vg.Length(110+15*len(rows)), path)
}

func saveWithMargin(p *plot.Plot, width, height vg.Length, path string) error {
	const margin = 10
	svg := vgsvg.New(width, height)
	canvas := draw.New(svg)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	p.Draw(draw.Crop(canvas, margin, -margin, margin, -margin))
	var text bytes.Buffer
	if _, err := svg.WriteTo(&text); err != nil {
		return err
	}
	return os.WriteFile(path, text.Bytes(), 0o600)
}

func segment(x0, y0, x1, y1 float64, c color.Color, width vg.Length) *plotter.Line {
	return &plotter.Line{XYs: plotter.XYs{{X: x0, Y: y0}, {X: x1, Y: y1}}, LineStyle: draw.LineStyle{Color: c, Width: width}}
}
