package main

import (
	"flag"
	"fmt"
	"image/color"
	"math"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

var chartFile = flag.String("chart", "", "draw the leads over the fastest rivals in this SVG `file`")

// A lead is how many times faster than the fastest rival we are in one case.
type lead struct {
	name  string
	ratio float64
}

// lead formats a / b, and keeps it for the chart.
func (e *env) lead(name string, a, b float64) string {
	e.leads = append(e.leads, lead{name, a / b})
	return ratio(a, b)
}

func drawLeads(leads []lead, path string) error {
	p := plot.New()
	p.Title.Text, p.X.Label.Text = "Speed against the fastest rival in each case", "times as fast"
	var names []string
	for i := range leads {
		l := leads[len(leads)-1-i]
		bar, err := plotter.NewBarChart(plotter.Values{l.ratio}, 11)
		if err != nil {
			return err
		}
		bar.Horizontal, bar.XMin, bar.LineStyle.Width, bar.Color = true, float64(i), 0, color.RGBA{0, 114, 178, 255}
		if l.ratio < 1 {
			bar.Color = color.RGBA{213, 94, 0, 255}
		}
		p.Add(bar)
		names = append(names, fmt.Sprintf("%s   %.2f×", l.name, l.ratio))
	}
	level := &plotter.Line{
		XYs:       plotter.XYs{{X: 1, Y: -0.7}, {X: 1, Y: float64(len(leads)) - 0.3}},
		LineStyle: draw.LineStyle{Color: color.Black, Width: 1, Dashes: []vg.Length{3, 3}},
	}
	p.Add(level)
	var ticks plot.ConstantTicks
	for p.X.Max = math.Ceil(p.X.Max); float64(len(ticks)) <= p.X.Max; {
		ticks = append(ticks, plot.Tick{Value: float64(len(ticks)), Label: fmt.Sprint(len(ticks), "×")})
	}
	p.X.Tick.Marker = ticks
	p.NominalY(names...)
	p.Y.Padding = 30 // room for a wider font than the one measured
	return p.Save(600, vg.Length(80+17*len(leads)), path)
}
