module github.com/readthrough/readthrough/bench

go 1.26.0

require (
	github.com/VictoriaMetrics/fastcache v1.13.2
	github.com/allegro/bigcache/v3 v3.1.0
	github.com/cespare/xxhash/v2 v2.3.0
	github.com/coocood/freecache v1.2.7
	github.com/maypok86/otter/v2 v2.4.0
	github.com/readthrough/readthrough v0.0.0
	golang.org/x/sync v0.25.0
)

require (
	github.com/edsrzf/mmap-go v1.2.0 // indirect
	github.com/golang/snappy v1.0.0 // indirect
	golang.org/x/sys v0.51.0 // indirect
)

replace github.com/readthrough/readthrough => ../
