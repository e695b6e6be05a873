// Package testhook lets this module's tests reach into a cache in ways that its Options do not offer.
package testhook

import (
	"time"

	"github.com/readthrough/readthrough/internal/warm"
)

// Hooks change how a cache runs. The zero value changes nothing.
type Hooks struct {
	// Wall takes the place of time.Now as the wall clock.
	Wall func() time.Time

	// BeforePromote runs between a read from the warm tier and the copy of its entry to the hot tier.
	BeforePromote func()

	// Warm goes to the warm tier.
	Warm warm.Hooks
}

// A Provider is a Store that brings Hooks, which readthrough.Open then uses. It is for the tests of packages that
// open a cache through the public API. No Store outside this module can be one, as it cannot name the type Hooks.
type Provider interface {
	TestHooks() Hooks
}

// From returns the Hooks of a Store that is a Provider, and otherwise none.
func From(store any) Hooks {
	provider, ok := store.(Provider)
	if !ok {
		return Hooks{}
	}
	return provider.TestHooks()
}

// WallClock returns Wall, or else time.Now.
func (h *Hooks) WallClock() func() time.Time {
	if h.Wall == nil {
		return time.Now
	}
	return h.Wall
}
