package object

import "github.com/readthrough/readthrough"

// Stats are a Cache's figures since Open. The share of reading that the cache saved is CachedBytes / ServedBytes.
type Stats struct {
	ServedBytes  int64 `json:"served_bytes"`  // that Readers gave to their callers
	CachedBytes  int64 `json:"cached_bytes"`  // the part of those that was cached already, and not fetched or read ahead for the read
	FetchedBytes int64 `json:"fetched_bytes"` // received from the Source, whether or not anybody read them

	Requests        int64 `json:"requests"`         // calls of the Source
	Resumes         int64 `json:"resumes"`          // those that went on with a body which had failed
	FailedDownloads int64 `json:"failed_downloads"` // runs of chunks that could not be had

	// These describe the present.
	Readers       int64 `json:"readers"`        // that are open
	Downloads     int64 `json:"downloads"`      // that are under way
	BufferedBytes int64 `json:"buffered_bytes"` // of Options.BufferBytes that are in use

	// Entries are the figures of the cache underneath, which has an entry for each object and for each chunk.
	// Look there for the disk's size and health.
	Entries readthrough.Stats `json:"entries"`
}

// Stats returns the figures since Open. It works after Close too.
func (c *Cache) Stats() Stats {
	s := c.chunks.Stats()
	return Stats{
		ServedBytes:     s.ServedBytes,
		CachedBytes:     s.CachedBytes,
		FetchedBytes:    s.FetchedBytes,
		Requests:        s.Requests + c.requests.Load(),
		Resumes:         s.Retries,
		FailedDownloads: s.Failures,
		Readers:         s.Readers,
		Downloads:       s.Downloads,
		BufferedBytes:   s.BufferedBytes,
		Entries:         c.local.TotalStats(),
	}
}
