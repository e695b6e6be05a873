package keyfile_test

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/readthrough/readthrough/internal/keyfile"
)

type options = keyfile.Options

// The files in testdata/web log the same eight exchanges. Six are requests that a cache would answer.
const webRequests = "/app.js?v=7=900 /film.mp4 /film.mp4=70000 /app.js?v=7 /film.mp4 /my%20notes=44"

func fixture(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func webSamples(t testing.TB) map[string]string {
	t.Helper()
	files, err := os.ReadDir("testdata/web")
	if err != nil {
		t.Fatal(err)
	}
	samples := map[string]string{}
	for _, file := range files {
		samples[file.Name()] = strings.ReplaceAll(fixture(t, "web/"+file.Name()), "\r\n", "\n")
	}
	return samples
}

func s3Line(operation, key, request, rest string) string {
	return `0f0f shop [04/May/2025:08:00:00 +0000] 203.0.113.9 - ID REST.` + operation + " " + key + ` "` + request + ` HTTP/1.1" ` + rest + ` 9 8 "-" "a b" -` + "\n"
}

func squidLine(result, request string) string {
	return "1746345600.100     12 203.0.113.9 " + result + " 900 " + request + " - HIER_DIRECT/192.0.2.1 text/html\n"
}

func dockerRecord(stream, log string) string {
	record, _ := json.Marshal(map[string]string{"log": log, "stream": stream, "time": "2025-05-04T08:00:00Z"})
	return string(record) + "\n"
}

func eachLine(text string, change func(line string) string) string {
	var out strings.Builder
	for line := range strings.Lines(text) {
		out.WriteString(change(line))
	}
	return out.String()
}

// mustRead checks the requests in text, and that no line of it is malformed.
func mustRead(t *testing.T, name, text string, opts options, want string) {
	t.Helper()
	got, _, err := read(strings.NewReader(text), opts)
	summary, _ := keyfile.Read(strings.NewReader(text), opts, func(keyfile.Request) error { return nil })
	if got != want || err != nil || summary.Malformed() > 0 {
		t.Errorf("%s, read as %s: %.200q, %v, skipped %+v; want %.200q", name, summary.Format, got, err, summary.Skipped, want)
	}
}

func TestEveryWebLogGivesTheSameRequestsHoweverItIsSaved(t *testing.T) {
	for name, text := range webSamples(t) {
		for saving, saved := range savings(t, text) {
			if name == "docker.jsonl" && saving == "a title" {
				continue // What is not a record there is a damaged one.
			}
			mustRead(t, name+", "+saving, saved, options{}, webRequests)
		}
		if name != "docker.jsonl" {
			wrapped := eachLine(text, func(line string) string { return dockerRecord("stderr", line) })
			mustRead(t, name+" inside Docker's JSON", wrapped, options{}, webRequests)
		}
	}
}

func TestServersLogsMayHaveAPrefixOrANamedFormat(t *testing.T) {
	for name, format := range map[string]string{
		"combined.log": "clf", "alb.log": "alb", "haproxy.log": "haproxy", "envoy.log": "envoy", "istio.log": "envoy", "nginx.jsonl": "json",
	} {
		text := webSamples(t)[name]
		mustRead(t, name, text, options{Format: format}, webRequests)
		for _, prefix := range []string{"2025-05-04T08:00:00.1Z stdout F ", "web-1  | ", "<134>May  4 08:00:00 edge web[7]: "} {
			mustRead(t, prefix+name, eachLine(text, func(line string) string { return prefix + line }), options{}, webRequests)
		}
	}
}

func TestOtherFormatsReadAlikeHoweverTheyAreSaved(t *testing.T) {
	for name, c := range map[string]struct{ text, want string }{
		"S3": {
			s3Line("GET.OBJECT", "a%2520b", "GET /shop/a%20b?X-Amz-Signature=1", "206 - 10 900") +
				s3Line("HEAD.OBJECT", "c", "HEAD /c?x=1&versionId=v2", "200 - - 44") +
				s3Line("GET.ACL", "c", "GET /c?acl", "200 - 500 -") +
				s3Line("GET.BUCKET", "-", "GET /?list-type=2", "200 - 500 -") +
				s3Line("GET.OBJECT", "d", "GET /d", "404 NoSuchKey 243 -") +
				"0f0f shop [04/May/2025:08:00:00 +0000] 203.0.113.9 - ID REST.COPY.OBJECT_GET c - 200 - - 44 - - - - -\n" +
				s3Line("GET.OBJECT", "empty", "GET /empty", "200 - - 0"),
			"/a%20b=900 /c?versionId=v2=44 /empty=0",
		},
		"Squid": {
			squidLine("TCP_MISS/200", "GET http://a.example/") + squidLine("TCP_TUNNEL/200", "CONNECT b.example:443") +
				squidLine("NONE_NONE/000", "- error:transaction-end-before-headers") + squidLine("TCP_MEM_HIT/200", "GET http://b.example/"),
			"http://a.example/=900 http://b.example/=900",
		},
		"Twitter": {"0,u:a,3,0,1,get,0\n0,u:a,3,20,1,set,60\n1,u:a,3,20,2,gets,0\n1,u:b,c,5,7,2,get,0\n2,u:a,3,0,1,delete,0\n", "u:a u:a=20 u:b,c=7"},
		"W3C, with fields that change": {
			"#Fields: cs-uri sc-bytes cs(User-Agent)\n/a?b 1 \"x \"\"y\"\" z\"\n#Fields: sc-bytes sc-status cs-uri-stem\n2 200 /c+d\n3 500 /e\n",
			"/a?b=1 /c+d=2",
		},
		"JSON of keys": {`{"id":1,"object":{"key":"caf\u00e9","size":5}}` + "\n" + `{"id":2,"object":{"key":18446744073709551615}}` + "\n", "café=5 18446744073709551615"},
		"a sitemap": {
			`<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:i="urn:images">` + "\n<!-- <url><loc>/no</loc></url> -->\n" +
				"<url><loc>\n https://a.example/é?b&amp;c\n</loc><i:image><i:loc>/no.png</i:loc></i:image></url>\n<url><loc><![CDATA[/d&e]]></loc></url></urlset>\n",
			"https://a.example/é?b&c /d&e",
		},
	} {
		for saving, saved := range savings(t, c.text) {
			if name != "a sitemap" || saving != "a title" && saving != "Ctrl-Z" { // XML allows neither
				mustRead(t, name+", "+saving, saved, options{}, c.want)
			}
		}
	}
}

func TestFieldsAreFoundByNameAndValue(t *testing.T) {
	const exchanges = "method,url,status,bytes\nHEAD,/a,200,0\nGET,/a,200,5\nPOST,/b,200,1\nGET,/c,404,1\n"
	samples := webSamples(t)
	withHost := func(host string) string { return strings.ReplaceAll(" "+webRequests, " /", " "+host+"/")[1:] }
	for name, c := range map[string]struct {
		text string
		opts options
		want string
	}{
		"a web table":                {exchanges, options{}, "/a /a=5"},
		"a web table, with columns":  {exchanges, options{KeyColumn: "url", SizeColumn: "4"}, "/a /a=5"},
		"every row by request":       {exchanges, options{Format: "csv"}, "/a=0 /a=5 /b=1 /c=1"},
		"a status alone":             {"url,Status Code\n/a,200 OK\n/b,404 Not Found\n/c,200.0\n", options{}, "/a /c"},
		"names that only sound so":   {"key,method,status,code\na,card,paid,752\nb,cash,open,200\nc,cash,open,840\n", options{}, "a b c"},
		"a column of request lines":  {"t,request,result,size\n1,GET /a HTTP/1.1,200,5\n2,PUT /a HTTP/1.1,200,6\n3,GET /b HTTP/1.1,403,7\n", options{}, "/a=5"},
		"a query that is a search":   {"path,status,query\n/find,200,red shoes\n", options{}, "/find"},
		"ALB's request by number":    {samples["alb.log"], options{KeyColumn: "13", SizeColumn: "12"}, withHost("https://shop.example:443")},
		"ALB's URL by number":        {samples["alb.log"], options{KeyColumn: "14", SizeColumn: "12"}, withHost("https://shop.example:443")},
		"a combined log by number":   {samples["combined.log"], options{KeyColumn: "7", SizeColumn: "10"}, webRequests},
		"W3C fields by name":         {samples["iis.log"], options{KeyColumn: "cs-uri-stem", SizeColumn: "cs-bytes"}, "/app.js=88 /film.mp4 /film.mp4=88 /app.js /film.mp4 /my%20notes=88"},
		"JSON paths":                 {samples["caddy.jsonl"], options{KeyColumn: "request.uri", SizeColumn: ".size"}, webRequests},
		"paths with dots and arrays": {`{"a.b":{"c*":"k"},"n":{"Len":["7"]}}`, options{KeyColumn: "a.b.c*", SizeColumn: "n.len.0"}, "k=7"},
		"Caddy's console format":     {"2025/05/04 08:00:00\tINFO\thandled request\t" + `{"request": {"method": "GET", "uri": "/a"}, "size": 5, "status": 200}`, options{}, "/a=5"},
		"the request's own size":     {`{"request":{"uri":"/a","size":88}}`, options{}, "/a"},
		"a message with a method": {
			`{"msg":"admin","method":"POST","uri":"/load"}` + "\n" + samples["caddy.jsonl"], options{}, webRequests,
		},
		"that, and a key by name": {
			`{"msg":"admin","method":"POST","uri":"/load"}` + "\n" + samples["caddy.jsonl"], options{KeyColumn: "request.uri"}, webRequests,
		},
		"an upstream's fields": {
			`{"upstream":{"status":404,"size":1},"http":{"uri":"/a","response":{"status":200,"bytes":5}}}`, options{}, "/a=5",
		},
		"a status on failures alone":  {strings.Repeat(`{"key":"a"}`+"\n", 4) + `{"key":"b","code":500}`, options{}, "a a a a b"},
		"short names":                 {`{"req_method":"GET","req_uri":"/a","resp_status":200,"resp_body_size":5}`, options{}, "/a=5"},
		"a size that is always blank": {`{"uri":"/a","status":200,"size":"-","bytes_sent":5}`, options{}, "/a=5"},
		"a request's content_length":  {"uri,status,content_length,bytes_sent\n/a,200,0,5\n", options{}, "/a=5"},
		"the same, not as a web log":  {"object_id,object,bytes_sent,content_length\n1,a,0,5\n", options{}, "a=5"},
		"nginx's escapes in JSON":     {`{"uri":"/caf\xC3\xA9\\x41","agent":"\x22a\x22 \"b\""}`, options{}, `/caf%C3%A9\x41`},
		"JSON after a common line":    {logLine("GET /a HTTP/1.1", `200 5 {"was":"GET"}`), options{}, "/a=5"},
		"errors among the requests": {
			"2025/05/04 08:00:00 [notice] 1#1: start\n[Sun May 04 08:00:00 2025] [core:error] [pid 1] no\n" + samples["combined.log"], options{}, webRequests,
		},
		"a log that IIS is writing":  {samples["iis.log"] + strings.Repeat("\x00", 60_000), options{}, webRequests},
		"a query apart from cs-uri":  {"#Fields: cs-uri cs-uri-query\n/a b\n/c?d d\n", options{}, "/a?b /c?d"},
		"quoted keys that hold JSON": {`"{\"a\": 1}" 5`, options{}, `{"a": 1}=5`},
		"an array, a line each":      {"[\n{\"url\":\"/a\"},\n{\"url\":\"/b\"}\n]\n", options{}, "/a /b"},
		"Twitter with a header":      {"time,key,key_size,value_size,client,op,ttl\n0,a,1,5,1,get,0\n0,b,1,6,1,set,9\n", options{}, "a=5"},
		"a table shaped like it":     {"time,key,size,shard,client,op,ttl\n0,a,5,1,1,get,0\n0,b,6,1,1,get,9\n", options{}, "a=5 b=6"},
		"nginx's escapes":            {logLine(`GET /caf\xc3\xA9\\ HTTP/1.1`, "200 5"), options{}, "/caf%C3%A9%5C=5"},
		"HAProxy's escapes, logasap": {`1.2.3.4:5 [t] f b/s 0/0/0/1/+1 200 +180 - - ---- 1/1/1/1/0 0/0 "GET /#22a HTTP/1.1"`, options{}, "/%22a"},
		"an older Istio":             {`[2020-01-01T00:00:00.000Z] "GET /a HTTP/1.1" 200 - "-" "-" 0 5 1 1 "-"`, options{}, "/a=5"},
		"a declared encoding": {
			encode(t, charmap.ISO8859_1, `<?xml version="1.0" encoding="ISO-8859-1"?><urlset><url><loc>/é</loc></url></urlset>`), options{}, "/é",
		},
		"a declared UTF-16": {
			encode(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), `<?xml version="1.0" encoding="UTF-16"?><urlset><url><loc>/é</loc></url></urlset>`), options{}, "/é",
		},
		"a sitemap on one long line": {"<urlset>" + strings.Repeat("<url><loc>/a</loc></url>", 50_000) + "</urlset>", options{}, strings.Repeat(" /a", 50_000)[1:]},
	} {
		mustRead(t, name, c.text, c.opts, c.want)
	}
}

func TestDockersPiecesAreJoinedInEachStream(t *testing.T) {
	target := "/" + strings.Repeat("k", 20_000)
	long := logLine("GET "+target+" HTTP/1.1", "200 5")
	text := dockerRecord("stdout", long[:16<<10]) + dockerRecord("stderr", "a warning\n") + dockerRecord("stdout", long[16<<10:])
	mustRead(t, "pieces", text, options{}, target+"=5")
}

func TestDamagedLinesAreMalformedAndTheRestIsRead(t *testing.T) {
	samples := webSamples(t)
	for name, damaged := range map[string]string{
		"combined.log":   `203.0.113.9 - - [04/May/2025:08:00:09 +0000] "GET /slow HTTP/1.1" 200 1.250`,
		"alb.log":        `h2 2025-05-04T08:00:09Z app/shop/1f 203.0.113.9:5000 - -1 0.002 0.000 200 - 88 5 "GET https://shop.example:443/cu`,
		"haproxy.log":    `203.0.113.9:5000 [t] www shop/a 0/0/0/2/3 200 5 - - ---- 1/1/0/0/0 0/0 "GET /the-first-1024-bytes"`,
		"envoy.log":      `[2025-05-04T08:00:09.100Z] "GET /cut HTTP/1.1" 200 - 17`,
		"iis.log":        "2025-05-04 08:00:09 GET /cut - 443",
		"cloudfront.log": "2025-05-04\t08:00:09\tOSL50\t5\tGET\t-\t200\t-\t-\t5",
		"caddy.jsonl":    `{"request":{"method":"GET","uri":"/cut"},"status":200,"size":12`,
		"docker.jsonl":   `{"log":"203.0.113.9 - - [04/May`,
	} {
		summary, err := keyfile.Read(strings.NewReader(samples[name]+damaged), options{}, func(keyfile.Request) error { return nil })
		if err != nil || summary.Requests != 6 || summary.Malformed() != 1 {
			t.Errorf("%s: %+v, %v", name, summary, err)
		}
	}
}

func TestRequestsThatCannotBeReadAreNotPassedOver(t *testing.T) {
	for name, text := range map[string]string{
		"above the first #Fields": "GET /lost\n#Fields: cs-method cs-uri\nGET /a\n",
		"a url with no loc":       "<urlset><url><loc>/a</loc></url><url><Loc>/lost</Loc></url></urlset>",
	} {
		summary, err := keyfile.Read(strings.NewReader(text), options{}, func(keyfile.Request) error { return nil })
		if err != nil || summary.Requests != 1 || summary.Malformed() != 1 {
			t.Errorf("%s: %+v, %v", name, summary, err)
		}
	}
}

func TestEnvoysBytesReceivedAreNotTakenForTheSize(t *testing.T) {
	withoutFlags := strings.Repeat(`[2025-05-04T08:00:09.100Z] "GET /a HTTP/1.1" 200 0 512 3`+"\n", 3)
	summary, err := keyfile.Read(strings.NewReader(withoutFlags), options{}, func(keyfile.Request) error { return nil })
	if err == nil {
		t.Errorf("a log whose counts cannot be told apart was read: %+v", summary)
	}
	mustRead(t, "one count", `[2025-05-04T08:00:09.100Z] "GET /a HTTP/1.1" 200 512`, options{}, "/a=512")
}

func oracleRecord(id uint64, size uint32, next int64) string {
	record := binary.LittleEndian.AppendUint32(nil, 1746345600)
	record = binary.LittleEndian.AppendUint64(record, id)
	record = binary.LittleEndian.AppendUint32(record, size)
	return string(binary.LittleEndian.AppendUint64(record, uint64(next)))
}

func zstdOf(t *testing.T, text string) string {
	encoder, err := zstd.NewWriter(nil)
	if err != nil {
		t.Fatal(err)
	}
	return string(encoder.EncodeAll([]byte(text), nil))
}

func TestABinaryTraceIsKnownByItsNameOrByRequest(t *testing.T) {
	trace := oracleRecord(math.MaxUint64, 0, 3) + oracleRecord(7, math.MaxUint32, -1) + oracleRecord(math.MaxUint64, 10, math.MaxInt64)
	const want = "18446744073709551615 7=4294967295 18446744073709551615=10"
	mustRead(t, "by request", trace, options{Format: "oraclegeneral"}, want)
	mustRead(t, "by name", zstdOf(t, trace), options{FileName: "w1.oracleGeneral.bin.zst"}, want)
	mustRead(t, "a copy in text", "7 10\n", options{FileName: "w1.oracleGeneral.txt"}, "7=10")
}

func TestEachCompressionIsReadWholeOrRefused(t *testing.T) {
	const text = "a 1\nb 2\n"
	for name, packed := range map[string]string{"gzip": zip(text), "zstd": zstdOf(t, text), "bzip2": fixture(t, "list.bz2"), "xz": fixture(t, "list.xz")} {
		mustRead(t, name, packed, options{}, "a=1 b=2")
		mustRead(t, name+", twice", packed+packed, options{}, "a=1 b=2 a=1 b=2")
		for length := 11; length < len(packed); length++ {
			_, _, err := read(iotest.OneByteReader(strings.NewReader(packed[:length])), options{})
			if err == nil || !strings.Contains(err.Error(), "the "+name+" data") {
				t.Errorf("%d of %d bytes of %s: %v", length, len(packed), name, err)
			}
		}
	}
	mustRead(t, "zstd after a frame to skip", "\x50\x2a\x4d\x18\x01\x00\x00\x00x"+zstdOf(t, text), options{}, "a=1 b=2")
}

func TestAFileThatIsNotUnderstoodIsNeverAList(t *testing.T) {
	samples := webSamples(t)
	for want, c := range map[string]struct {
		text string
		opts options
	}{
		"an index of sitemaps":                 {"<sitemapindex><sitemap><loc>https://a.example/1.xml</loc></sitemap></sitemapindex>", options{}},
		"starts with <html>":                   {"<!DOCTYPE html>\n<html>\n<p>\n", options{}},
		"line 2: not well-formed XML":          {"<urlset>\n<url><loc>/a?b&c</loc></url></urlset>", options{}},
		"unexpected EOF":                       {"<urlset><url><loc>/a</loc></url>", options{}},
		"looks like XML":                       {"saved:\n<urlset>\n<url><loc>/a</loc></url>\n</urlset>\n", options{}},
		`line 1, "[", looks like JSON`:         {"[\n\"/a\",\n\"/b\"\n]\n", options{}},
		`line 1, "{", looks like JSON`:         {"{\n \"r\": {\"uri\":\"/a\",\"method\":\"GET\"}\n}\n", options{}},
		"one valid object on each line":        {`[{"url":"/a"},{"url":"/b"}]`, options{}},
		"the fields are id, level, file.path":  {`{"id":1,"level":"info","file":{"path":"/var/log/x"}}`, options{}},
		`there is no field "request.url"`:      {samples["caddy.jsonl"], options{KeyColumn: "request.url"}},
		`there is no field "weight"`:           {samples["iis.log"], options{SizeColumn: "weight"}},
		"line 2: no field is clearly the key":  {"#Version: 1.5\n#Fields: date action src-ip size\n2025-05-04 DROP 192.0.2.1 60\n", options{}},
		"write one for each request":           {`{"log":{"entries":[{"request":{"url":"/a"}},{"request":{"url":"/b"}}]}}`, options{}},
		"no #Fields line":                      {"a 1\n", options{Format: "w3c"}},
		"looks like logfmt or LTSV":            {"at=info method=GET path=/a status=200\n", options{}},
		"such a log is not read":               {"method:GET\turi:/a\tstatus:200\n", options{}},
		`line 1, "#!/bin/sh", does not look`:   {"#!/bin/sh\ncd\nls\n", options{}},
		`line 1, "[main]", does not look`:      {"[main]\na=1\nb=2\n", options{}},
		`line 1, "version https://git-lfs`:     {"version https://git-lfs.github.com/spec/v1\noid sha256:4d\nsize 5\n", options{}},
		`line 2, "  - /a", does not look`:      {"pages:\n  - /a\nimages:\n  - /b\nnone:\n", options{}},
		"looks like binary data":               {"\x89PNG\r\n\x1a\n\x00\x00\x00\x0cIHDR", options{}},
		"whole lines of a log":                 {`{"message":"- - - [t] \"GET /a HTTP/1.1\" 200 5"}`, options{KeyColumn: "message"}},
		`but "id" holds no paths`:              {"id,method,where\n1,GET,/a\n", options{}},
		"looks like a web log":                 {"08:00 \"GET /a HTTP/1.1\" ok\n", options{}},
		"column 15 holds pieces of a quoted":   {samples["alb.log"], options{KeyColumn: "15"}},
		"the format alb has none":              {samples["alb.log"], options{Format: "alb", KeyColumn: "13"}},
		`line 1, "at=info path=/a", is more`:   {strings.Repeat("at=info path=/a\n", 9) + "at=in", options{}},
		"looks like a row of a table":          {"1,a,5\n2,b,6,x\n3,c,7,y,z\n", options{}},
		"or --format oracleGeneral":            {oracleRecord(1, 1, -1), options{}},
		"record 2 is cut short":                {oracleRecord(1, 1, -1) + "\x00", options{Format: "oracleGeneral"}},
		"record 1 is not oracleGeneral":        {samples["combined.log"], options{Format: "oracleGeneral"}},
		"a tar archive inside gzip":            {zip(fmt.Sprintf("%-257sustar\x0000\na\nb\n", "keys.txt")), options{}},
		"zstd inside gzip":                     {zip(zstdOf(t, "a\n")), options{}},
		"xz data needs a window over the limi": {fixture(t, "wide-window.xz"), options{}},
		"zstd data needs a window over the li": {"\x28\xb5\x2f\xfd\x00\x98\x11\x00\x00a\n", options{}},
		"line 1 is longer than the limit":      {fixture(t, "one-long-line.bz2"), options{}},
	} {
		if got, _, err := read(strings.NewReader(c.text), c.opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %.40q, %v; want %s", got, err, want)
		}
	}
}

// An endless reader gives its text again and again, until a test that should have stopped has read too much.
type endless struct {
	text string
	read int
}

func (e *endless) Read(b []byte) (int, error) {
	if e.read > 8*keyfile.MaxLineBytes {
		return 0, errors.New("the reading went on")
	}
	for i := range b {
		b[i] = e.text[e.read%len(e.text)]
		e.read++
	}
	return len(b), nil
}

func TestEndlessInputIsRefusedAtItsLimit(t *testing.T) {
	for _, c := range []struct{ start, again, want string }{
		{"", "k", "line 1 is longer than the limit"},
		{"", dockerRecord("stdout", strings.Repeat("k", 16<<10)), "line 65 is longer than the limit"},
		{"<urlset><!--", "k", "longer than the limit"},
		{`<?xml version="1.0" encoding="latin1"?><urlset a="`, "k", "longer than the limit"},
		{"<urlset><url><loc>", "kkkkkkkk<!---->", "longer than the limit"},
		{"<urlset>", "<a>", "nest deeper than the limit"},
	} {
		input := io.MultiReader(strings.NewReader(c.start), &endless{text: c.again})
		if _, _, err := read(input, options{}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s%.20s...: %v; want %s", c.start, c.again, err, c.want)
		}
	}
}

func BenchmarkRead(b *testing.B) {
	samples := webSamples(b)
	samples["list"] = strings.Repeat("/images/products/2025/large/chair.jpg 70000\n", 6)
	for _, name := range []string{"list", "combined.log", "alb.log", "haproxy.log", "cloudfront.log", "caddy.jsonl", "docker.jsonl", "cloudflare.csv"} {
		text := strings.Repeat(samples[name], 10_000)
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(text)))
			for b.Loop() {
				summary, err := keyfile.Read(strings.NewReader(text), options{}, func(keyfile.Request) error { return nil })
				if err != nil || summary.Requests != 60_000 {
					b.Fatal(summary, err)
				}
			}
		})
	}
}
