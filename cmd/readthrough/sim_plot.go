package main

import (
	"bytes"
	"fmt"
	"image/color"
	"math"
	"os"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/readthrough/readthrough/internal/sim"
)

// The picture's measures, in points.
const (
	plotWidth   = 720
	plotHeight  = 320
	plotMargin  = 14
	plotHeading = 36
)

// writePlot draws the hit ratios beside the byte hit ratios, and saves them as SVG.
func (r *simReport) writePlot(path string) error {
	hits, err := r.panel("Hit ratio", func(result sim.Result) float64 { return result.HitRatio })
	if err != nil {
		return err
	}
	byteHits, err := r.panel("Byte hit ratio", func(result sim.Result) float64 { return result.ByteHitRatio })
	if err != nil {
		return err
	}

	svg := vgsvg.New(plotWidth, plotHeight)
	page := draw.New(svg)
	page.SetColor(color.White)
	page.Fill(page.Path())
	heading := hits.Title.TextStyle
	heading.Font = sans(13)
	page.FillText(heading, vg.Point{X: plotWidth / 2, Y: plotHeight - plotMargin/2}, r.headline())

	tiles := draw.Tiles{Rows: 1, Cols: 2, PadX: 2 * plotMargin, PadTop: plotHeading, PadBottom: plotMargin, PadLeft: plotMargin, PadRight: plotMargin}
	hits.Draw(tiles.At(page, 0, 0))
	byteHits.Draw(tiles.At(page, 1, 0))

	var out bytes.Buffer
	if _, err := svg.WriteTo(&out); err != nil {
		return err
	}
	// Few machines outside Linux have the font that the text was measured in. Arial has the same widths.
	picture := bytes.ReplaceAll(out.Bytes(), []byte("Liberation Sans;"), []byte("Liberation Sans,Arial,sans-serif;"))
	return os.WriteFile(path, picture, 0o666)
}

// panel draws one curve for each algorithm, over the logarithm of the capacity.
func (r *simReport) panel(title string, ratio func(sim.Result) float64) (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text, p.X.Label.Text = title, "capacity"
	p.Title.TextStyle.Font, p.X.Label.TextStyle.Font, p.Legend.TextStyle.Font = sans(12), sans(10), sans(10)
	p.X.Tick.Label.Font, p.Y.Tick.Label.Font = sans(9), sans(9)
	p.Title.Padding, p.X.Label.Padding, p.Legend.Padding = 6, 4, 3
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{Y: 225}, color.Gray{Y: 225}
	p.Add(grid)

	// Okabe and Ito's colors, which color-blind readers can tell apart, and a shape for each.
	colors := []color.Color{color.RGBA{230, 159, 0, 255}, color.RGBA{0, 114, 178, 255}, color.RGBA{0, 158, 115, 255}}
	shapes := []draw.GlyphDrawer{draw.BoxGlyph{}, draw.CircleGlyph{}, draw.PyramidGlyph{}}
	rows := r.rows()
	for i, first := range rows[0] {
		curve := func(pick func(simResult) sim.Result) (points plotter.XYs) {
			for _, row := range rows {
				points = append(points, plotter.XY{X: math.Log2(float64(row[i].Capacity)), Y: 100 * ratio(pick(row[i]))})
			}
			return points
		}
		line, points, err := plotter.NewLinePoints(curve(ownResult))
		if err != nil {
			return nil, err
		}
		line.Color, line.Width = colors[i%len(colors)], 1.5
		points.Color, points.Shape, points.Radius = line.Color, shapes[i%len(shapes)], 3
		p.Add(line, points)
		p.Legend.Add(first.Algorithm, line, points)
		if first.WithOverhead != nil {
			p.Add(dashedLine(curve(overheadResult), line.Color))
		}
	}
	if rows[0][0].WithOverhead != nil {
		p.Legend.Add("--overhead", dashedLine(nil, color.Black))
	}

	// The legend takes the top left corner if the curves start low, and else the bottom right.
	startsLow := true
	for _, result := range rows[0] {
		startsLow = startsLow && ratio(result.Result) < 0.5
	}
	p.Legend.Top, p.Legend.Left = startsLow, true
	if !startsLow {
		p.Legend.XOffs, p.Legend.YOffs = plotWidth/4+plotMargin, 4
	}

	p.X.Min, p.X.Max = math.Floor(p.X.Min), max(math.Ceil(p.X.Max), math.Floor(p.X.Min)+1)
	p.Y.Min, p.Y.Max = 0, 100
	p.X.Tick.Marker, p.Y.Tick.Marker = plot.TickerFunc(capacityTicks), plot.TickerFunc(percentTicks)
	return p, nil
}

func dashedLine(points plotter.XYs, c color.Color) *plotter.Line {
	return &plotter.Line{XYs: points, LineStyle: draw.LineStyle{Color: c, Width: 1, Dashes: []vg.Length{3, 2}}}
}

// capacityTicks marks each power of two, and labels as many as fit.
func capacityTicks(lowest, highest float64) (ticks []plot.Tick) {
	const mostLabels = 6
	stride := int(highest-lowest)/mostLabels + 1
	for i := range int(highest-lowest) + 1 {
		tick := plot.Tick{Value: lowest + float64(i)}
		if i%stride == 0 && tick.Value < 63 {
			tick.Label = formatBytes(1 << int(tick.Value))
		}
		ticks = append(ticks, tick)
	}
	return ticks
}

func percentTicks(lowest, highest float64) (ticks []plot.Tick) {
	for percent := lowest; percent <= highest; percent += 20 {
		ticks = append(ticks, plot.Tick{Value: percent, Label: fmt.Sprintf("%.0f%%", percent)})
	}
	return ticks
}

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}
