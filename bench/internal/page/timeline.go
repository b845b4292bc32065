package page

import (
	"fmt"
	"html/template"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/go-analyze/charts"

	"github.com/fluidkv/fluidkv/bench/internal/driver"
)

// pointsPerTick is how finely the timeline is drawn between two labels of its time axis.
const pointsPerTick = 30

// track is one chart of the timeline.
type track struct {
	caption string
	names   []string
	stacked bool
	values  func(before, now driver.Moment) []float64 // one for each name
}

var processTracks = []track{
	{"Operations a second", nil, true, func(before, now driver.Moment) []float64 {
		return []float64{float64(now.Operations-before.Operations) / max(now.At-before.At, 1).Seconds()}
	}},
	{"DRAM of the process, MiB", nil, true, func(_, now driver.Moment) []float64 { return []float64{inMiB(float64(now.DRAM))} }},
}

var storeTracks = []track{
	{"Records in each stage, stacked", []string{"StableStore", "BufferStore", "FastStore"}, true, func(_, now driver.Moment) []float64 {
		s := now.Store
		return []float64{float64(s.StableStore.Records), float64(s.BufferStore.Records), float64(s.FastStore.Records)}
	}},
	{"Buffer-trees in a key range", []string{"the controller's threshold", "the most in any range"}, false, func(_, now driver.Moment) []float64 {
		return []float64{float64(now.Store.Threshold), float64(now.Store.BufferStore.Trees)}
	}},
}

// Charts draws the timeline's tracks over one time axis.
func (t Timeline) Charts() ([]Chart, error) {
	if len(t.Moments) == 0 {
		return nil, nil
	}
	tracks := processTracks
	if t.Moments[0].Store != nil {
		tracks = slices.Concat(processTracks[:1], storeTracks, processTracks[1:])
	}
	drawn := make([]Chart, len(tracks))
	for i, tr := range tracks {
		wide, err := t.draw(tr, wideWidth, 10)
		if err != nil {
			return nil, err
		}
		narrow, err := t.draw(tr, narrowWidth, 5)
		if err != nil {
			return nil, err
		}
		drawn[i] = Chart{tr.caption, legend(tr.names...), wide, narrow}
	}
	return drawn, nil
}

// draw resamples the moments, which are uneven, because the library spaces points evenly.
func (t Timeline) draw(tr track, width int, maxTicks float64) (template.HTML, error) {
	end := t.Moments[len(t.Moments)-1].At.Seconds()
	tick := roundStep(end / maxTicks)
	ticks := max(int(math.Ceil(end/tick)), 1)
	series, top := make(charts.LineSeriesList, max(len(tr.names), 1)), 0.0
	var labels []string
	for point := range ticks*pointsPerTick + 1 {
		at := float64(point) * tick / pointsPerTick
		labels = append(labels, fmt.Sprintf("%.4g s", at))
		values, height := t.sample(tr, at, tick/pointsPerTick), 0.0
		for i := range series {
			value := charts.GetNullValue()
			if values != nil {
				value = values[i]
				height += value
				top = max(top, value)
			}
			series[i].Values = append(series[i].Values, value)
		}
		if tr.stacked {
			top = max(top, height)
		}
	}
	axis := valueAxis(top)
	return draw(width, 170, func(p *charts.Painter) error {
		// The tracks line up only if their value labels, which differ in width, take the same room.
		return p.LineChart(charts.LineChartOption{
			Theme: theme(), Padding: charts.NewBox(44-labelWidth(p, axis), 10, 16, 4), SeriesList: series,
			StackSeries: &tr.stacked, FillArea: &tr.stacked, FillOpacity: 150, LineStrokeWidth: 1.5,
			Symbol: charts.Symbol{Shape: charts.SymbolNone},
			XAxis:  charts.XAxisOption{Labels: labels, LabelCount: ticks + 1, BoundaryGap: new(false), LabelFontStyle: labelFont},
			YAxis:  []charts.YAxisOption{axis},
		})
	})
}

// valueAxis runs from zero to at least top, in round steps.
func valueAxis(top float64) charts.ValueAxisOption {
	step := roundStep(top / 4)
	steps := max(math.Ceil(top/step), 1)
	return charts.ValueAxisOption{Min: new(0.0), Max: new(steps * step), LabelCount: int(steps) + 1, ValueFormatter: Count, LabelFontStyle: labelFont}
}

// roundStep returns the first of 1, 2, 5, 10 and so on, at any scale, that is at least x.
func roundStep(x float64) float64 {
	if x <= 0 {
		return 1
	}
	scale := math.Pow(10, math.Floor(math.Log10(x)))
	for _, step := range []float64{1, 2, 5} {
		if step*scale >= x {
			return step * scale
		}
	}
	return 10 * scale
}

func labelWidth(p *charts.Painter, axis charts.ValueAxisOption) (width int) {
	for i := range axis.LabelCount {
		label := Count(*axis.Max * float64(i) / float64(axis.LabelCount-1))
		width = max(width, p.MeasureText(label, 0, labelFont).Width())
	}
	return width
}

// sample returns the track's values over the span of seconds that ends at at, or nil past the end.
func (t Timeline) sample(tr track, at, span float64) []float64 {
	reaching := func(seconds float64) int {
		return sort.Search(len(t.Moments), func(i int) bool { return t.Moments[i].At.Seconds() >= seconds })
	}
	now := reaching(at)
	if now == len(t.Moments) {
		return nil
	}
	var before driver.Moment
	if i := min(reaching(at-span), now-1); i >= 0 {
		before = t.Moments[i]
	}
	return tr.values(before, t.Moments[now])
}

// Event is the start of a phase, or a change of the controller's mind.
type Event struct {
	At                time.Duration
	Phase, Controller string
}

// Events lists the timeline's events.
func (t Timeline) Events() []Event {
	var events []Event
	var last Event
	var since time.Duration
	for _, m := range t.Moments {
		event := Event{At: last.At, Phase: m.Phase}
		if m.Store != nil {
			event.Controller = fmt.Sprintf("%s, threshold %d", m.Store.Workload, m.Store.Threshold)
		}
		if event != last {
			event.At = since
			events, last = append(events, event), event
		}
		since = m.At
	}
	return events
}
