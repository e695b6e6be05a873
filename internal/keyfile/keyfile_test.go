package keyfile_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/readthrough/readthrough/internal/keyfile"
)

// read returns the requests as "key=size key=size", and the skips as "count@first-line".
func read(r io.Reader, opts keyfile.Options) (requests, skips string, err error) {
	var found, skipped []string
	summary, err := keyfile.Read(r, opts, func(r keyfile.Request) error {
		found = append(found, strings.TrimSuffix(fmt.Sprintf("%s=%d", r.Key, r.Size), "=-1"))
		return nil
	})
	for _, skip := range summary.Skipped {
		skipped = append(skipped, fmt.Sprintf("%d@%d", skip.Lines, skip.FirstLine))
	}
	return strings.Join(found, " "), strings.Join(skipped, " "), err
}

func logLine(request, rest string) string {
	return `192.0.2.1 - - [01/Aug/1995:00:00:01 -0400] "` + request + `" ` + rest + "\n"
}

func zip(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	w.Close()
	return out.String()
}

func encode(t *testing.T, e encoding.Encoding, text string) string {
	encoded, err := e.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

// savings returns text as it may be saved, under the name of each way.
func savings(t *testing.T, text string) map[string]string {
	cut := strings.Index(text, "\n") + 1
	return map[string]string{
		"clean":             text,
		"no last newline":   strings.TrimSuffix(text, "\n"),
		"CRLF":              strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":                strings.ReplaceAll(text, "\n", "\r"),
		"blank lines":       "\n \n" + strings.ReplaceAll(text, "\n", "\n\t\n"),
		"trailing spaces":   strings.ReplaceAll(text, "\n", "  \n"),
		"byte-order marks":  "\ufeff" + text[:cut] + "\ufeff" + text[cut:],
		"Ctrl-Z":            text + "\x1a",
		"a title":           "Requests by key, March 2024\n\n" + text,
		"UTF-16":            encode(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), text),
		"UTF-16BE":          encode(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), text),
		"UTF-16, no mark":   encode(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), text),
		"UTF-16BE, no mark": encode(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), text),
		"UTF-32":            encode(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), text),
		"gzip, in parts":    zip(text[:cut]) + zip(text[cut:]),
		"gzip of UTF-16":    zip(encode(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), text)),
	}
}

func TestEveryFormatReadsAlikeHoweverItIsSaved(t *testing.T) {
	const want = "/café=1200 /b /café=1200"
	for format, text := range map[string]string{
		"lines":          "/café 1200\n/b\n/café\t1200\n",
		"lines, header":  "KEY SIZE\n/café 1200\n/b -\n/café 1200\n",
		"csv":            "time,url,bytes\n1,/café,1200\n2,/b,-\n3,/café,1200\n",
		"csv, no header": "/café,1200\n/b,-\n/café, 1200\n",
		"quoted":         "\"Size (bytes)\",\"URL\"\n\"1,200\",\"/café\"\n\"\",\"/b\"\n\"1200.0\",\"/café\"\n",
		"semicolons":     "Key;Size\n/café;1.200\n/b;\n/café;1200,00\n",
		"tsv":            "id\tnote\tpath\tsize\n1\t\t/café\t1200\n2\t5\" disk\t/b\t-\n3\t\"x\"\t/café\t1.2 kB\n",
		"long cells":     "key,note,size\n/café,\"one\ntwo, \"\"three\"\"\n\",1200\n/b,,-\n/café,,1200\n",
		"common":         logLine("GET /café HTTP/1.0", "200 1200") + logLine("GET /b", "200 -") + logLine("GET /café HTTP/1.1", "200 1200"),
		"combined": logLine("GET /café HTTP/2.0", `200 1200 "-" "a,b;c"`) + logLine("GET /b HTTP/1.1", `304 0 "-" "a,b;c"`) +
			"example.com:80 " + logLine("GET /café HTTP/1.1", `200 1200 "-" "a,b;c" 0.003`),
	} {
		for saving, saved := range savings(t, text) {
			wantSkips := map[string]string{"a title": "1@1"}[saving]
			got, skips, err := read(iotest.OneByteReader(strings.NewReader(saved)), keyfile.Options{})
			if got != want || skips != wantSkips || err != nil {
				t.Errorf("%s, %s: %q, skipped %q, %v", format, saving, got, skips, err)
			}
		}
	}
}

func TestLinesBecomeRequestsOrAreCounted(t *testing.T) {
	for name, c := range map[string]struct {
		text        string
		opts        options
		want, skips string
	}{
		"keys alone":              {"a\nb\n17\n", options{}, "a b 17", ""},
		"a header over keys":      {"URL\n/a,b\n\"/c\"\n", options{}, "/a,b /c", ""},
		"a pasted column":         {"```csv\nsep=,\nThe top pages\n\"\"\nurl\n/a\n```\n", options{}, "/a", "5@1"},
		"a title of one word":     {"Trace\n\na 1\nb 2\n", options{}, "a=1 b=2", "1@1"},
		"a key like a header":     {"a\nkey\n/file\n", options{}, "a key /file", ""},
		"a row like a header":     {"file,10\nkey,20\n", options{}, "file=10 key=20", ""},
		"no header by request":    {"key\na\n", options{Format: "lines"}, "key a", ""},
		"commas in keys":          {"a,b 1\nc,d 2\n", options{}, "a,b=1 c,d=2", ""},
		"commas in some keys":     {"/a\n/b,1\n/c\n", options{}, "/a /b,1 /c", ""},
		"spaces in some keys":     {"a\nmy file.txt\nb\n", options{}, "a my file.txt b", ""},
		"spaces in all keys":      {"my file\nmy file two\n", options{Format: "lines"}, "my file my file two", ""},
		"quoted keys":             {"\"a\\x00 b\" 5\n\"c d\"\n\"e 6\n", options{}, "a\x00 b=5 c d \"e=6", ""},
		"comments":                {"# made today\n#tag 1\n#\nb 2\n", options{}, "#tag=1 b=2", "2@1"},
		"bad sizes":               {"a 1\nb 12x\nc -5\nd 1.5\ne 2\nf 3\ng 4\nh 99999999999999999999\n" + "i 5\n", options{}, "a=1 e=2 f=3 g=4 i=5", "4@2"},
		"spellings of sizes":      {"key;size\na;1 234 567\nb;1.5E+03\nc;2KiB\nd;0\ne;N/A\nf;5.000\ng;１２\nh;1234.567\n", options{}, "a=1234567 b=1500 c=2048 d=0 e f=5000 g=12", "1@9"},
		"a long key":              {"a\n" + strings.Repeat("k", 32769) + "\nb\n", options{}, "a b", "1@2"},
		"a hole in the file":      {"a 1\n\x00\x00b 2\nc 3\n", options{}, "a=1 c=3", "1@2"},
		"a spreadsheet":           {"sep=;\nName;Report;\n;;\nkey;size;\na;1;\n;;\nkey;size;\nb;2;\nTotal;3;\n", options{}, "a=1 b=2", "3@1 1@6 1@7 1@9"},
		"ragged rows":             {"key,size\na,1\nb,c,2\n,3\nd\ne,5\n", options{}, "a=1 d e=5", "1@3 1@4"},
		"no size column":          {"time,url\n1,/a\n", options{}, "/a", ""},
		"columns by name":         {"id,Größe,Thing Name\n1,5,a\n", options{KeyColumn: "thing_name", SizeColumn: "größe"}, "a=5", ""},
		"columns by number":       {"0,a,9,5\n1,b,9,6\n", options{KeyColumn: "2", SizeColumn: "4"}, "a=5 b=6", ""},
		"numbers and a header":    {"x,y\na,5\n", options{KeyColumn: "1", SizeColumn: "2"}, "a=5", ""},
		"columns with spaces":     {"0 a  5\n1 b  6\n", options{KeyColumn: "2", SizeColumn: "3"}, "a=5 b=6", ""},
		"one column by request":   {"a\nb\n", options{Format: "csv"}, "a b", ""},
		"a header in a comment":   {"# key size\na 1\nb 2\n", options{}, "a=1 b=2", ""},
		"a marked header":         {"#fields\turi\tbytes\n/a\t1\n", options{}, "/a=1", ""},
		"a name of two words":     {"cache key size\na 1\nb 2\n", options{}, "a=1 b=2", "1@1"},
		"a row of units":          {"key,size\n(text),(bytes)\na,1\n", options{}, "a=1", "1@2"},
		"a row of larger units":   {"key,size\n,KiB\na,1.5\nb,-\n", options{}, "a=1536 b", "1@2"},
		"sizes that are optional": {"key,size\n,-\na,big\nb,small\n", options{SizesOptional: true}, "a b", "1@2"},
		"a log after a list":      {"/a\n/b\n/c\n<p>\n{\"a\":1\nGET /d HTTP/1.1\n/e\n", options{}, "/a /b /c /e", "3@4"},
		"markup by request":       {"<a>\n", options{Format: "LINES"}, "<a>", ""},
		"a code page":             {encode(t, charmap.Windows1252, "é€ 1\n"), options{Encoding: "cp1252"}, "é€=1", ""},
		"a mark over a flag":      {"\ufeffé 1\n", options{Encoding: "cp1252"}, "é=1", ""},
		"what a cache answers": {
			logLine("GET /a b HTTP/1.1", "200 5") + logLine("POST /a HTTP/1.1", "200 1") + logLine("GET /x HTTP/1.1", "404 9") +
				logLine(`GET /q\" 200 1 HTTP/1.1`, "206 2") + logLine("HEAD /c HTTP/1.1", "200 0") + logLine("-", "400 0") + "192.0.2.1 - - [01/Aug",
			options{}, "/a b=5 /q%22 200 1 /c", "2@2 1@3 1@7",
		},
	} {
		got, skips, err := read(strings.NewReader(c.text), c.opts)
		if got != c.want || skips != c.skips || err != nil {
			t.Errorf("%s: %q, skipped %q, %v; want %q, skipped %q", name, got, skips, err, c.want, c.skips)
		}
	}
}

func TestWhatCannotBeReadIsNamed(t *testing.T) {
	long := zip(strings.Repeat("a 1\nb 2\n", 1000))
	for want, c := range map[string]struct {
		text string
		opts options
	}{
		"the input is empty":                    {"\ufeff\n\n", options{}},
		"no requests, read as CSV":              {"key,size\n", options{}},
		"malformed, read as an access log":      {"a 1\n", options{Format: "clf"}},
		"most lines are malformed":              {"key,size\na,big\nb,small\nc,1\n", options{}},
		"line 2 is longer than":                 {"a\n" + strings.Repeat("k", keyfile.MaxLineBytes+2), options{}},
		"gzip data is cut short":                {long[:len(long)-10], options{}},
		"invalid checksum":                      {long[:len(long)-8] + "12345678", options{}},
		"a workbook":                            {"PK\x03\x04....", options{}},
		"looks like binary data":                {"\x7fELF\x02\x01\x01\x00\x00\x00", options{}},
		`line 1, "1 a 5", is more than KEY`:     {"1 a 5\n2 b 6\n", options{}},
		`line 1, "t,what,n", has no column wit`: {"t,what,n\n1,a,5\n", options{}},
		`has no column "uri"`:                   {"key,size\na,1\n", options{KeyColumn: "uri"}},
		`has no column "weight"`:                {"key,size\na,1\n", options{SizeColumn: "weight"}},
		"has no column 3":                       {"a,1\n", options{KeyColumn: "3"}},
		"line 2: a quote is never closed":       {"key,size\n\"a,1\nb,2\n", options{}},
		"line 2: a quote is not closed":         {"key,size\n\"a,1\nb,2\n\"c,3\n", options{}},
		"the format lines has none":             {"a\n", options{Format: "lines", KeyColumn: "1"}},
		`unknown format "xml"`:                  {"a\n", options{Format: "xml"}},
		`unknown encoding "morse"`:              {"a\n", options{Encoding: "morse"}},
	} {
		if got, _, err := read(strings.NewReader(c.text), c.opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %.40q, %v; want %s", got, err, want)
		}
	}
}

func FuzzNoInputBreaksTheReader(f *testing.F) {
	seeds := []string{
		"a 1\n", "T t\nkey;size\n\"a\n\";1\n", "# c\n", "url\na\n", logLine("GET /", "200 1"), "\xff\xfea\x00", "a,1\n,\n",
		"<urlset><url><loc>/a</loc></url></urlset>", "0,a,1,2,3,get,0\n", s3Line("GET.OBJECT", "a", "GET /a", "200 - 1 1"),
		squidLine("TCP_HIT/200", "GET /a"), oracleRecord(1, 1, -1), zip("a 1\n"), fixture(f, "list.bz2"), fixture(f, "list.xz"),
	}
	for _, sample := range webSamples(f) {
		seeds = append(seeds, sample)
	}
	for _, seed := range seeds {
		f.Add(seed, uint8(0), "", "")
		f.Add(seed, uint8(2), "2", "size")
	}
	f.Fuzz(func(t *testing.T, text string, format uint8, key, size string) {
		formats := keyfile.Formats()
		opts := keyfile.Options{Format: formats[int(format)%len(formats)], KeyColumn: key, SizeColumn: size}
		var lastLine int64
		_, _ = keyfile.Read(strings.NewReader(text), opts, func(r keyfile.Request) error {
			if len(r.Key) == 0 || r.Size < keyfile.NoSize || r.Line < lastLine {
				t.Errorf("request %+v after line %d", r, lastLine)
			}
			lastLine = r.Line
			return nil
		})
	})
}
