module github.com/readthrough/readthrough/examples/sql

go 1.26.0

require (
	github.com/readthrough/readthrough v0.0.0
	modernc.org/sqlite v1.63.0
)

replace github.com/readthrough/readthrough => ../..
