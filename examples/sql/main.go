// Sql caches the rows of a database/sql table, here SQLite's: single reads, one query for a batch, cached absence,
// and a Delete after each update. It is a module of its own, so that the driver stays out of readthrough's go.mod.
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"time"

	_ "modernc.org/sqlite"

	"github.com/readthrough/readthrough"
)

// products is a Store from a product's code to its name. The cache closes the database through its Close.
type products struct{ *sql.DB }

func (p products) Get(ctx context.Context, key []byte) ([]byte, error) {
	var name string
	err := p.QueryRowContext(ctx, `SELECT name FROM products WHERE code = ?`, string(key)).Scan(&name)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, readthrough.ErrNotFound
	}
	return []byte(name), err
}

func (p products) LoadMany(ctx context.Context, reqs []readthrough.Request, answer func(int, readthrough.Response, error)) error {
	codes, positions := make([]any, len(reqs)), map[string]int{}
	for i, req := range reqs {
		codes[i], positions[string(req.Key)] = string(req.Key), i
	}
	rows, err := p.QueryContext(ctx, `SELECT code, name FROM products WHERE code IN (?`+strings.Repeat(",?", len(reqs)-1)+`)`, codes...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		var code, name string
		if err := rows.Scan(&code, &name); err != nil {
			return err
		}
		if i, ok := positions[code]; ok {
			answer(i, readthrough.Response{Entry: readthrough.Entry{Value: []byte(name)}}, nil)
		}
	}
	if err := rows.Err(); err != nil {
		return err // the other keys have failed, and nothing is cached for them
	}
	return readthrough.ErrNotFound // the other keys are absent
}

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	dir, err := os.MkdirTemp("", "sql")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	db, err := sql.Open("sqlite", filepath.Join(dir, "shop.db"))
	if err != nil {
		return err
	}
	cache, err := readthrough.Open(filepath.Join(dir, "cache"), products{db}, &readthrough.Options{TTL: time.Hour, NotFoundTTL: time.Minute})
	if err != nil {
		return errors.Join(err, db.Close())
	}
	defer cache.Close()
	if _, err := db.ExecContext(ctx, `CREATE TABLE products (code TEXT PRIMARY KEY, name TEXT NOT NULL);
		INSERT INTO products VALUES ('a1', 'anvil'), ('b2', 'bucket')`); err != nil {
		return err
	}

	for range 2 {
		results, errs := cache.GetMany(ctx, []byte("a1"), []byte("b2"), []byte("c3"))
		for i, r := range results {
			fmt.Printf("%q from %v, error %v\n", r.Value, r.Source, errs[i])
		}
	}

	// Change the database first, and invalidate afterwards. A load that read the old row in between is not kept.
	if _, err := db.ExecContext(ctx, `UPDATE products SET name = 'axe' WHERE code = 'a1'`); err != nil {
		return err
	}
	if err := cache.Delete(ctx, []byte("a1")); err != nil {
		return err
	}
	name, err := cache.Get(ctx, []byte("a1"))
	fmt.Printf("%q after the update\n", name)
	return err
}
