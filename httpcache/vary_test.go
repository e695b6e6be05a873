package httpcache_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/readthrough/readthrough/httpcache"
)

const varyMiss = "Cache-Status: readthrough; fwd=vary-miss"

// echoing answers with the values of the fields A and B, and with a version.
func echoing(version *atomic.Int64, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		body := fmt.Sprint(req.Header["A"], req.Header["B"], version.Load())
		setFields(w.Header(), fields...)
		setFields(w.Header(), `Etag: "`+strings.ReplaceAll(body, " ", "")+`"`)
		http.ServeContent(w, req, "", time.Time{}, strings.NewReader(body))
	}
}

func TestEachVariantIsCachedAndAPurgeRemovesThemAll(t *testing.T) {
	var version atomic.Int64
	r := newRig(t, httpcache.Options{}, echoing(&version, anHour, "Vary: a", "Vary: B"))
	r.get("/", "A: 1").want(200, "[1] [] 0", miss+"; fwd-status=200; stored")
	r.get("/", "B: 1").want(200, "[] [1] 0", varyMiss)
	r.get("/", "A: 1", "B: ").want(200, "[1] [] 0", varyMiss)
	r.get("/", "A: 1,2").want(200, "[1,2] [] 0", varyMiss)
	r.restart()
	r.get("/", "A: 1", "C: other").want(200, "[1] [] 0", hit)
	r.get("/", "B: 1").want(200, "[] [1] 0", hit)
	r.get("/", "A: 1", "A:  2 ").want(200, "[1,2] [] 0", hit)
	r.wantRequests(4)

	version.Add(1)
	r.send("DELETE /")
	if left := r.Cache().Stats().NumItems; left != 0 {
		t.Errorf("%d entries after the purge", left)
	}
	r.get("/", "B: 1").want(200, "[] [1] 1")
	r.get("/", "A: 1").want(200, "[1] [] 1")
}

func TestEachVariantIsRevalidatedWithItsOwnTag(t *testing.T) {
	r := newRig(t, httpcache.Options{}, echoing(new(atomic.Int64), "Cache-Control: no-cache", "Vary: A"))
	r.get("/", "A: 1").want(200, "[1] [] 0")
	r.get("/", "A: 2").want(200, "[2] [] 0")
	r.get("/", "A: 1").want(200, "[1] [] 0", stale+"; fwd-status=304")
	r.get("/", "A: 2").want(200, "[2] [] 0", stale+"; fwd-status=304")
	r.wantRequests(4)
}

func TestTheVariantsOfAURLAreBounded(t *testing.T) {
	r := newRig(t, httpcache.Options{}, echoing(new(atomic.Int64), anHour, "Vary: A"))
	for i := range 200 {
		r.get("/", fmt.Sprint("A: ", i)).want(200, fmt.Sprintf("[%d] [] 0", i))
	}
	if entries := r.Cache().Stats().NumItems; entries != 64+2 {
		t.Errorf("%d entries, want 64 variants, their index and their list", entries)
	}
	r.get("/", "A: 136").want(200, "[136] [] 0", hit)
	r.get("/", "A: 135").want(200, "[135] [] 0", varyMiss)
}

func TestAVariantThatVariesByMoreIsKeptApart(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		setFields(w.Header(), anHour, "Vary: A")
		if req.Header.Get("A") == "deep" {
			setFields(w.Header(), "Vary: B")
		}
		fmt.Fprint(w, req.Header["A"], req.Header["B"])
	})
	for range 2 {
		r.get("/", "A: flat").want(200, "[flat] []")
		r.get("/", "A: deep", "B: 1").want(200, "[deep] [1]")
		r.get("/", "A: deep", "B: 2").want(200, "[deep] [2]")
	}
	r.wantRequests(3)
}

func TestACrowdMakesOneRequestForEachVariant(t *testing.T) {
	const clients = 60
	var r *rig
	var requests atomic.Int64
	answer := echoing(new(atomic.Int64), anHour, "Vary: A")
	r = newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		if requests.Add(1) == 1 {
			r.eventually("all wait", func() bool { return r.Cache().Stats().CollapsedLoads == clients-1 })
		}
		answer(w, req)
	})
	var wg sync.WaitGroup
	for i := range clients {
		wg.Go(func() { r.get("/", fmt.Sprint("A: ", i%3)).want(200, fmt.Sprintf("[%d] [] 0", i%3)) })
	}
	wg.Wait()
	r.wantRequests(3)
}

func TestAPurgeOvertakesEveryKindOfLoad(t *testing.T) {
	for name, c := range map[string]struct {
		vary, body    string
		first, paused string // the fields of two requests, of which there may be no first
	}{
		"plain":          {paused: "A: 1"},
		"large":          {body: large, paused: "A: 1"},
		"first variant":  {vary: "A", paused: "A: 1"},
		"second variant": {vary: "A", first: "A: 2", paused: "A: 1"},
		"encoding":       {vary: "Accept-Encoding", first: "A: 1", paused: "Accept-Encoding: gzip"},
		"reload":         {first: "A: 1", paused: "Cache-Control: no-cache"},
	} {
		t.Run(name, func(t *testing.T) {
			var version atomic.Int64
			arrived, release := make(chan struct{}), make(chan struct{})
			r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
				v := version.Load()
				if req.Header["X-Pause"] != nil {
					close(arrived)
					<-release
				}
				setFields(w.Header(), anHour, "Vary: "+c.vary)
				fmt.Fprint(w, v, c.body)
			})
			if c.first != "" {
				r.get("/", c.first)
			}
			var client sync.WaitGroup
			client.Go(func() { r.get("/", c.paused, "X-Pause: 1").want(200, "0"+c.body) })
			<-arrived
			version.Add(1)
			if err := r.Purge(t.Context(), r.url+"/"); err != nil {
				t.Error(err)
			}
			close(release)
			client.Wait()
			r.get("/", "A: 1", "Accept-Encoding: gzip").want(200, "1"+c.body)
		})
	}
}

func TestAResponseFromBeforeOptionsVaryIsLoadedAgain(t *testing.T) {
	r := newRig(t, httpcache.Options{}, echoing(new(atomic.Int64), anHour))
	r.get("/", "A: 1").want(200, "[1] [] 0", miss)
	r.opts.Vary = []string{"a"}
	r.restart()
	r.get("/", "A: 2").want(200, "[2] [] 0", miss)
	r.get("/", "A: 2", "B: 1").want(200, "[2] [] 0", hit)
	r.opts.Vary = []string{"a", "b"}
	r.restart()
	r.get("/", "A: 2", "B: 1").want(200, "[2] [1] 0", varyMiss)
	r.get("/", "A: 2", "B: 1").want(200, "[2] [1] 0", hit)
}

func TestAFieldThatIsNotInCanonicalFormStillKeepsClientsApart(t *testing.T) {
	r := newRig(t, httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		serveWhole(w, req.Header.Get("X-Api-Key")+req.Header.Get("Authorization"), "Vary: X-API-Key")
	})
	for i, name := range []string{"X-API-Key", "authorization"} {
		for _, user := range []string{"first", "second"} {
			req := r.request(t.Context(), fmt.Sprint("GET /", i))
			req.Header[name] = []string{user}
			resp, err := r.RoundTrip(req)
			if err != nil {
				t.Fatal(err)
			}
			body, err := io.ReadAll(resp.Body)
			resp.Body.Close()
			if err != nil || string(body) != user {
				t.Errorf("%s: %s got %q, %v", name, user, body, err)
			}
		}
	}
}
