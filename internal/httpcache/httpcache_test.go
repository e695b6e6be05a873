package httpcache_test

import (
	"bufio"
	"errors"
	"net/http"
	"net/textproto"
	"net/url"
	"path"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/readthrough/readthrough"
	"github.com/readthrough/readthrough/internal/httpcache"
)

func header(t *testing.T, text string) http.Header {
	t.Helper()
	h, err := textproto.NewReader(bufio.NewReader(strings.NewReader(text + "\n\n"))).ReadMIMEHeader()
	if err != nil {
		t.Fatal(err)
	}
	return http.Header(h)
}

func TestPolicy(t *testing.T) {
	const s, none = time.Second, readthrough.None
	const cc, date = "Cache-Control: ", "Date: Mon, 01 Jan 2024 00:00:00 GMT\n"
	type policy = httpcache.Policy
	for text, want := range map[string]policy{
		"":                                        {},
		cc + "public":                             {},
		cc + "max-age=60":                         {TTL: 60 * s},
		cc + `MAX-AGE="60"`:                       {TTL: 60 * s},
		cc + "max-age=0":                          {TTL: none},
		cc + "max-age=-5":                         {TTL: none},
		cc + "max-age=1.5":                        {TTL: none},
		cc + "max-age":                            {TTL: none},
		cc + "max-age=99999999999999999999999":    {TTL: 1 << 31 * s},
		cc + "max-age=60\n" + cc + "max-age=5":    {TTL: 5 * s},
		cc + "max-age=60\n" + cc + "no-store":     {TTL: 60 * s, NoStore: true},
		cc + `private="Set-Cookie"`:               {NoStore: true},
		cc + `ext="a, no-store, \", max-age=9"`:   {},
		cc + `ext="never closed, no-store`:        {NoStore: true},
		"Vary: Accept, *":                         {NoStore: true},
		cc + "max-age=60, s-maxage=5":             {TTL: 5 * s, StaleWhileRevalidate: none, StaleIfError: none},
		cc + "max-age=60, s-maxage=0":             {TTL: none, StaleWhileRevalidate: none, StaleIfError: none},
		cc + "s-maxage=5, stale-if-error=9":       {TTL: 5 * s, StaleWhileRevalidate: none, StaleIfError: 9 * s},
		cc + "no-cache, max-age=60":               {TTL: none, StaleWhileRevalidate: none, StaleIfError: none},
		cc + "must-revalidate, stale-if-error=9":  {StaleWhileRevalidate: none, StaleIfError: none},
		cc + "proxy-revalidate, stale-if-error=9": {StaleWhileRevalidate: none, StaleIfError: none},
		cc + "stale-while-revalidate=7":           {StaleWhileRevalidate: 7 * s},
		cc + "stale-if-error=0":                   {StaleIfError: none},

		date + "Expires: Mon, 01 Jan 2024 00:01:00 GMT": {TTL: 60 * s},
		date + "Expires: Sun, 31 Dec 2023 00:00:00 GMT": {TTL: none},
		date + "Expires: Fri, 31 Dec 9999 00:00:00 GMT": {TTL: 1 << 31 * s},
		date + "Expires: 0":                             {TTL: none},
		date + "Expires: 0\n" + cc + "max-age=5":        {TTL: 5 * s},
	} {
		if got := httpcache.ParsePolicy(header(t, text)); got != want {
			t.Errorf("%q: got %+v, want %+v", text, got, want)
		}
	}
}

func TestHeadKeepsOnlyWhatACacheMayStore(t *testing.T) {
	h := header(t, "Link: a\nLink: b: c\nEmpty:\nConnection: x-hop\nX-Hop: 1\nSet-Cookie: s=1\nAge: 3\nContent-Length: 1")
	metadata := httpcache.Head{Status: 301, Variant: "gzip", Header: h}.Metadata()
	want := httpcache.Head{Status: 301, Variant: "gzip", Header: http.Header{"Link": {"a", "b: c"}, "Empty": {""}}}
	if got := httpcache.ParseHead(metadata, http.Header{}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestForeignMetadataIsAPlain200(t *testing.T) {
	for _, metadata := range []string{"", "s3\netag\n", "HTTP ", "HTTP 99 \nA: b\n", "HTTP 1000 \n", "404 \nA: b\n"} {
		if got := httpcache.ParseHead([]byte(metadata), http.Header{}); got.Status != 200 || len(got.Header) != 0 {
			t.Errorf("%q: got %+v", metadata, got)
		}
	}
}

func mustBase(t testing.TB, text string) *httpcache.Base {
	t.Helper()
	base, err := httpcache.ParseBase(text)
	if err != nil {
		t.Fatal(err)
	}
	return base
}

func TestKeysKeepTheirEscapes(t *testing.T) {
	base := mustBase(t, "http://origin.test/a%2Fb/")
	for key, want := range map[string]string{
		"/":               "/a%2Fb/",
		"x":               "/a%2Fb/x",
		"/x":              "/a%2Fb/x",
		"//other.test/x":  "/a%2Fb//other.test/x",
		"x%2fy%2F|":       "/a%2Fb/x%2fy%2F%7C",
		"a b#c\r\n\xff":   "/a%2Fb/a%20b%23c%0D%0A%FF",
		"100%":            "/a%2Fb/100%25",
		"x?":              "/a%2Fb/x?",
		"x?a=%2F;b=../%z": "/a%2Fb/x?a=%2F;b=../%z",
		"a..b/...":        "/a%2Fb/a..b/...",
	} {
		if u, err := base.URL(key); err != nil || u.RequestURI() != want {
			t.Errorf("%q: got %v, %v; want %s", key, u, err, want)
		}
	}
}

func TestKeysCannotClimb(t *testing.T) {
	base := mustBase(t, "http://origin.test/base")
	for _, key := range []string{"..", "../x", "a/../../x", "%2e%2E/x", ".%2e%2fx", `..\x`, "..%5Cx", "..;/x", "%252e%252e/x", "%25%32%65%25%32%65/x", "%%32%65./x", "..%3Fx", "..%23x", "..?q", "..\x00"} {
		if u, err := base.URL(key); !errors.Is(err, httpcache.ErrOutsideBase) {
			t.Errorf("%q: got %v, %v", key, u, err)
		}
	}
}

func FuzzKeyStaysUnderBase(f *testing.F) {
	for _, key := range []string{"x", "@other.test/", "http://other.test/", "///other.test", "./%2e./x", "?#"} {
		f.Add(key)
	}
	base := mustBase(f, "http://origin.test/base")
	f.Fuzz(func(t *testing.T, key string) {
		u, err := base.URL(key)
		if err != nil {
			return
		}
		sent, err := url.Parse(u.String())
		if err != nil || sent.Host != "origin.test" || sent.Fragment != "" || !strings.HasPrefix(path.Clean(sent.Path)+"/", "/base/") {
			t.Errorf("%q became %v (%v)", key, u, err)
		}
	})
}

func TestBadBasesAreRefusedWithoutTheirPassword(t *testing.T) {
	for _, text := range []string{"", "origin.test", "ftp://u:secret@origin.test", "http://", "http://:80", "http://u:secret@origin.test/?q", "http://origin.test/#", "http://u:secret@origin.test:x"} {
		if _, err := httpcache.ParseBase(text); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
