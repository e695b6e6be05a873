package main

import (
	"errors"
	"io"
	"log/slog"
	"math"
	"slices"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/chunks"
	"github.com/readthrough/readthrough/internal/httpcache"
)

// The proxy keeps a large body in chunks, which its response's entry only names. This file lets the commands
// treat the two as one value.

// bodyOf returns the body in chunks that an entry names, or nil.
func (in inspection) bodyOf(e readthrough.KeyInfo) *httpcache.Chunks {
	if e.Size != 0 {
		return nil
	}
	held, _ := in.cache.Peek(e.Key) // with none, there is no metadata
	return httpcache.ParseHead(held.Metadata, nil).Chunks
}

func (in inspection) bodiesOf(entries []readthrough.KeyInfo) (bodies []httpcache.Chunks) {
	for _, e := range entries {
		if body := in.bodyOf(e); body != nil {
			bodies = append(bodies, *body)
		}
	}
	return bodies
}

// chunksByID lists the chunks that are cached.
func (in inspection) chunksByID() map[chunks.ID][]readthrough.KeyInfo {
	found := map[chunks.ID][]readthrough.KeyInfo{}
	for info := range in.cache.Keys() {
		if id, ok := chunks.IDOf(info.Key); ok {
			found[id] = append(found[id], info)
		}
	}
	return found
}

// chunksOf returns the keys of the chunks of bodies.
func (in inspection) chunksOf(bodies []httpcache.Chunks) (keys [][]byte) {
	if len(bodies) == 0 {
		return nil
	}
	found := in.chunksByID()
	for _, body := range bodies {
		for _, chunk := range found[body.ID] {
			keys = append(keys, chunk.Key)
		}
	}
	return keys
}

// foldChunks leaves out of entries the chunks that another of them names, and gives that one their size.
func (in inspection) foldChunks(entries []readthrough.KeyInfo) []readthrough.KeyInfo {
	found, named := in.chunksByID(), map[chunks.ID]bool{}
	if len(found) == 0 {
		return entries
	}
	for i, e := range entries {
		if body := in.bodyOf(e); body != nil {
			named[body.ID] = true
			for _, chunk := range found[body.ID] {
				entries[i].Size += chunk.Size
			}
		}
	}
	return slices.DeleteFunc(entries, func(e readthrough.KeyInfo) bool {
		id, isChunk := chunks.IDOf(e.Key)
		return isChunk && named[id]
	})
}

// deleteWithDependents deletes keys in one commit, with the variants and chunks that can be reached only through them.
func (in inspection) deleteWithDependents(keys [][]byte) error {
	var bodies []httpcache.Chunks
	for _, key := range slices.Clone(keys) {
		variants, moreBodies := httpcache.Dependents(in.cache, string(key))
		keys, bodies = append(keys, variants...), append(bodies, moreBodies...)
	}
	return in.cache.Delete(in.Context(), append(keys, in.chunksOf(bodies)...)...)
}

// writeChunks writes a body to w, or nothing if a part of it is not cached.
func (in inspection) writeChunks(w io.Writer, body httpcache.Chunks) error {
	store, err := chunks.New(in.cache, chunks.Config{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	defer store.Close()
	r, err := store.Open(in.Context(), chunks.Body{ID: body.ID, Size: body.Size})
	if errors.Is(err, chunks.ErrIncomplete) {
		return errors.New("only a part of the body is cached")
	}
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = r.WriteRange(w, 0, math.MaxInt64)
	return err
}
