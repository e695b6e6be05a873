// Package reuse learns from a stream of requests how soon keys are used again.
//
// Time is counted in new entries, since only those compete for room. The cache's number of entries is then the time
// that it takes to turn over, and every span here is a multiple of that, so that nothing depends on the cache's scale.
//
// Products are converted before they are added, which forbids fused arithmetic: results are the same on every processor.
package reuse

import (
	"math"
	"math/bits"
)

// A Class stands for a count of uses: 1, 2, 3, 4, 6, 8, 12 and so on to 256.
type Class uint8

// Classes is the number of classes.
const Classes = 16

// A Time is a reading of the model's clock. It wraps around.
type Time uint32

// None of these is critical: halving or doubling one moves the mean hit ratio by about a tenth of a point.
const (
	// Uses within this part of a turnover are one burst, which says little about the long run.
	burst = 1.0 / 16

	// A key that was used again is credited with this many hits a turnover whatever the evidence,
	// so that it outlasts a scan of any length, and still gives way to keys that earn more.
	loyalty = 1.0 / 16

	// Evidence fades over this many turnovers, but a small cache too needs a sample of some size.
	memoryTurnovers = 8
	minMemory       = 8192

	// The guess for a step of age weighs as much as guessKeys observed keys.
	// The first guess, before younger steps correct it, weighs as much as guessHits observed hits.
	guessKeys = 512
	guessHits = 64
)

// ageSteps is the number of steps in which ages are told apart: two for each doubling.
const ageSteps = 64

// stepOf returns the step that an age falls in.
func stepOf(age Time) int {
	if age < 4 {
		return int(age)
	}
	n := bits.Len32(uint32(age))
	return 2*n - 2 + int(age>>(n-2)&1)
}

// stepStart returns the lowest age of a step: 0, 1, 2, 3, 4, 6, 8, 12 and so on.
func stepStart(step int) uint64 {
	if step < 4 {
		return uint64(step)
	}
	return uint64(2+step&1) << (step/2 - 1)
}

func (c Class) uses() uint64 { return stepStart(int(c) + 1) }

// A Model estimates the worth of keeping a key, from its class and the time since its last use.
// The zero value is ready for its first Tick.
type Model struct {
	now     uint64
	learnt  uint64 // when worth was last computed
	learnAt uint64
	random  uint64
	classes [Classes]evidence
	worth   [Classes][ageSteps]float32
}

// evidence is what the keys of one class did. Each use of a key starts a wait, which the next use ends.
type evidence struct {
	waits float64
	ended [ageSteps]float64 // by the length of the wait
}

// Now returns the time.
func (m *Model) Now() Time { return Time(m.now) }

// Tick advances the clock for a new entry in a cache that holds the given number.
func (m *Model) Tick(entries int64) {
	m.now++
	if m.now >= m.learnAt {
		m.learn(float64(max(entries, 1)))
		m.learnAt = m.now + min(m.now/8+16, max(uint64(entries), minMemory)/8)
	}
}

// First records the first use of a key, which is then of class 0.
func (m *Model) First() { m.classes[0].waits++ }

// Raise moves a key up one class without recording a use.
func (m *Model) Raise(c Class) Class {
	if c == Classes-1 {
		return c
	}
	m.classes[c].waits--
	m.classes[c+1].waits++
	return c + 1
}

// Again records a further use of a key, and returns its new class.
func (m *Model) Again(c Class, lastUse Time, entries int64) Class {
	age := m.Now() - lastUse
	m.classes[c].ended[stepOf(age)]++
	switch {
	case float64(age) < burst*float64(entries):
		c = max(c, 1)
	case c < Classes-1:
		// Where classes are n uses apart, one use in n moves up. The dice are the same in every run.
		m.random = m.random*6364136223846793005 + 1442695040888963407
		if m.random>>32&((c+1).uses()-c.uses()-1) == 0 {
			c++
		}
	}
	m.classes[c].waits++
	return c
}

// Worth returns the hits that a key is expected to earn for each tick that it is kept.
func (m *Model) Worth(c Class, lastUse Time) float32 {
	return m.worth[c][stepOf(m.Now()-lastUse)]
}

// A span is what becomes of a waiting key over some steps of age.
type span struct {
	hits  float64 // the chance that it is used
	ticks float64 // the time that it is expected to wait
}

// learn computes worth from the evidence, and lets the evidence fade.
func (m *Model) learn(entries float64) {
	memory := max(memoryTurnovers*entries, minMemory)
	kept := memory / (memory + float64(m.now-m.learnt))
	m.learnt = m.now
	var spans [ageSteps]span
	steps := min(stepOf(Time(min(m.now, math.MaxUint32)))+3, ageSteps) // no key is older than the clock
	for c := range Class(Classes) {
		m.estimate(spans[:steps], c, entries)
		bestRates(m.worth[c][:steps], spans[:steps])
		e := &m.classes[c]
		e.waits *= kept
		for step := range e.ended {
			e.ended[step] *= kept
		}
	}
}

// estimate gives the span of each step of age, from the evidence where there is much and from a guess where there is little.
func (m *Model) estimate(spans []span, c Class, entries float64) {
	e := &m.classes[c]
	waiting := e.waits
	var hitsSeen, hitsGuessed float64 // in the last few steps
	for step := range spans {
		width := float64(stepStart(step+1) - stepStart(step))
		age := float64(stepStart(step)+stepStart(step+1)) / 2
		ended := e.ended[step]
		// Early on, only some of the waits began long enough ago to have reached this age.
		observed := float64(max(waiting-float64(ended/2), 0) * max(1-age/float64(m.now), 0))
		waiting -= ended

		// The guess: n uses promise n more in a turnover, and fewer the longer the key is idle.
		// It is scaled by how far it was off for slightly younger keys.
		guess := 1 / (entries/float64(c.uses()) + float64(age))
		if observed > 0 {
			hitsSeen = float64(hitsSeen/2) + ended
			hitsGuessed = float64(hitsGuessed/2) + float64(observed*width*guess)
		}
		guess *= (hitsSeen + guessHits) / (hitsGuessed + guessHits)

		rate := (ended/width + float64(guessKeys*guess)) / (observed + guessKeys)
		if c > 0 {
			rate += loyalty / entries
		}
		ticks := 1 / (1/width + rate)
		spans[step] = span{hits: rate * ticks, ticks: ticks}
	}
}

// bestRates sets each step's worth to the best rate of hits that a key can reach by staying from then until some later
// step. So a key that is idle now but due later is worth its wait. It overwrites spans.
func bestRates(worth []float32, spans []span) {
	// Going backwards, spans[next:] are the stretches that follow, each with a lower rate than the one before.
	next := len(spans)
	for step := len(spans) - 1; step >= 0; step-- {
		s := spans[step]
		for ; next < len(spans) && spans[next].hits*s.ticks >= s.hits*spans[next].ticks; next++ {
			stillWaiting := max(1-s.hits, 0)
			s.hits += float64(stillWaiting * spans[next].hits)
			s.ticks += float64(stillWaiting * spans[next].ticks)
		}
		next--
		spans[next] = s
		worth[step] = float32(s.hits / s.ticks)
	}
}
