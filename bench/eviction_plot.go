package main

import (
	"bytes"
	"flag"
	"fmt"
	"image/color"
	"math"
	"os"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/readthrough/readthrough/internal/traces"
)

var evictionPlotFile = flag.String("plot", "", "the eviction suite draws its hit ratios by capacity in this SVG `file`")

// evictionGains holds, for each contender, its points of hit ratio over BasicLRU by capacity.
type evictionGains [evictionColumns]plotter.XYs

// evictionCurves compares the contenders over a wider range of capacities.
func evictionCurves(e *env) error {
	percents := []float64{0.3, 1, 3, 10, 30}
	var names []string
	var panels []evictionGains
	var rows [][]string
	err := evictionTraces(e, "curves", func(name string, t *traces.Trace) error {
		var gains evictionGains
		row := []string{name}
		for _, percent := range percents {
			ratios := evictionReplay(t, t.Capacity(percent))
			for i, r := range ratios {
				gains[i] = append(gains[i], plotter.XY{X: percent, Y: r.Hits - ratios[evictionLRU].Hits})
			}
			best := max(ratios[evictionLRU].Hits, ratios[evictionTwoQ].Hits, ratios[evictionOtter].Hits)
			row = append(row, fmt.Sprintf("%+.2f", ratios[evictionSizeAware].Hits-best))
		}
		names, panels, rows = append(names, name), append(panels, gains), append(rows, row)
		return nil
	})
	head := []string{"trace"}
	var ticks plot.ConstantTicks
	for _, percent := range percents {
		head = append(head, fmt.Sprint(percent, "%"))
		ticks = append(ticks, plot.Tick{Value: percent, Label: fmt.Sprint(percent)})
	}
	e.table("SizeAware's hit ratio less the best of the other three, in points, by capacity", head, rows)
	if err != nil || *evictionPlotFile == "" || len(panels) == 0 {
		return err
	}
	return evictionDraw(*evictionPlotFile, names, panels, ticks)
}

func evictionDraw(path string, names []string, panels []evictionGains, ticks plot.Ticker) error {
	colors := [evictionColumns]color.Color{color.Gray{0x80}, color.RGBA{0xe6, 0x9f, 0, 0xff}, color.RGBA{0, 0x72, 0xb2, 0xff}, color.RGBA{0xcc, 0x79, 0xa7, 0xff}}
	shapes := [evictionColumns]draw.GlyphDrawer{draw.PlusGlyph{}, draw.BoxGlyph{}, draw.CircleGlyph{}, draw.PyramidGlyph{}}
	svg := vgsvg.New(800, 420)
	canvas := draw.New(svg)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	tiles := draw.Tiles{Rows: 2, Cols: 4, PadX: 14, PadY: 14, PadTop: 8, PadBottom: 8, PadLeft: 8, PadRight: 8}
	legend := plot.NewLegend()
	legend.Top, legend.Left, legend.XOffs, legend.YOffs, legend.Padding = true, true, 40, -40, 6
	for i, gains := range panels {
		p := plot.New()
		p.Title.Text, p.X.Label.Text, p.Y.Label.Text = names[i], "capacity, %", "points over LRU"
		p.X.Scale, p.X.Tick.Marker, p.Y.Tick.Marker = plot.LogScale{}, ticks, plot.TickerFunc(evictionWholeTicks)
		for j, xys := range gains {
			line, points, err := plotter.NewLinePoints(xys)
			if err != nil {
				return err
			}
			line.Color, line.Width, points.Color, points.Shape = colors[j], 1.5, colors[j], shapes[j]
			p.Add(line, points)
			if i == 0 {
				legend.Add(evictionNames[j], line, points)
			}
		}
		p.Draw(tiles.At(canvas, i%tiles.Cols, i/tiles.Cols))
	}
	legend.Draw(tiles.At(canvas, tiles.Cols-1, tiles.Rows-1))
	var out bytes.Buffer
	if _, err := svg.WriteTo(&out); err != nil {
		return err
	}
	return os.WriteFile(path, out.Bytes(), 0o644)
}

// evictionWholeTicks marks zero and a few whole numbers.
func evictionWholeTicks(low, high float64) (ticks []plot.Tick) {
	step := 2.0
	if high-low > 12 {
		step = 5
	}
	for n := int(math.Ceil(low / step)); float64(n)*step <= high; n++ {
		ticks = append(ticks, plot.Tick{Value: float64(n) * step, Label: fmt.Sprint(float64(n) * step)})
	}
	return ticks
}
