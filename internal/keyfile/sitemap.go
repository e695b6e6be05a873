package keyfile

import (
	"bufio"
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"

	"golang.org/x/text/encoding/htmlindex"
)

// maxElementDepth is how deep a sitemap's elements may nest.
const maxElementDepth = 32

var markupStart = regexp.MustCompile(`^<(\?xml|![-D\[d]|/?[A-Za-z][\w:-]*(\s|/?>|$))`)

// isMarkup reports whether text starts as XML or HTML does.
func isMarkup(text []byte) bool {
	text = bytes.TrimLeft(text, byteOrderMark+" \t\r\n")
	return len(text) > 0 && text[0] == '<' && markupStart.Match(text)
}

// A sitemap is read by the protocol at sitemaps.org: each urlset/url/loc is a request.
// Extensions such as image:loc lie deeper, and are passed over.
type sitemap struct {
	input *tokenLimiter
	out   *collector
	open  []xml.Name // the elements around the present token
	url   []byte     // the text of the present loc
	found bool       // the present url element has had a loc
}

func readSitemap(text stream, opts Options, out *collector) error {
	out.Format = "a sitemap"
	if err := refuseColumns(opts, sitemapFormat); err != nil {
		return err
	}
	s := &sitemap{input: &tokenLimiter{Reader: bufio.NewReader(text)}, out: out}
	decoder := xml.NewDecoder(s.input)
	decoder.CharsetReader = func(name string, _ io.Reader) (io.Reader, error) {
		if text.decoded || isAmong(name, "utf16") { // The second is a file that was converted, and still says so.
			return s.input, nil
		}
		declared, err := htmlindex.Get(name)
		if err != nil {
			return nil, err
		}
		text.decoded = true
		s.input.Reader = bufio.NewReader(declared.NewDecoder().Reader(s.input.Reader))
		return s.input, nil
	}

	for {
		s.input.used = 0
		token, err := decoder.Token()
		number, _ := decoder.InputPos()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			err = errors.New("not well-formed XML: " + syntax.Msg)
		}
		if err == nil {
			err = s.read(token)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
		if _, ok := token.(xml.EndElement); ok {
			if err := s.endElement(int64(number)); err != nil {
				return err
			}
		}
	}
}

// read takes any token but the end of an element.
func (s *sitemap) read(token xml.Token) error {
	switch token := token.(type) {
	case xml.StartElement:
		s.open = append(s.open, token.Name)
		switch root := s.open[0].Local; {
		case root == "sitemapindex":
			return errors.New("this is an index of sitemaps: download the sitemaps that it lists, and give those")
		case root != "urlset":
			return fmt.Errorf("this is XML or HTML that starts with <%s>, and a sitemap starts with <urlset>", excerpt([]byte(root)))
		case len(s.open) > maxElementDepth:
			return fmt.Errorf("elements nest deeper than the limit of %d", maxElementDepth)
		}
	case xml.CharData:
		if s.inLoc() {
			s.url = append(s.url, token...)
		}
		if len(s.url) > MaxLineBytes {
			return errLongToken
		}
	}
	return nil
}

func (s *sitemap) inLoc() bool {
	return len(s.open) == 3 && s.open[1].Local == "url" && s.open[2] == xml.Name{Space: s.open[1].Space, Local: "loc"}
}

func (s *sitemap) endElement(number int64) error {
	wasLoc := s.inLoc()
	wasURL := len(s.open) == 2 && s.open[1].Local == "url"
	s.open = s.open[:len(s.open)-1]
	if wasURL {
		if !s.found {
			s.out.skip(noKey, line{number: number, text: []byte("</url>")})
		}
		s.found = false
	}
	if !wasLoc {
		return nil
	}
	s.found = true
	url := bytes.TrimSpace(s.url)
	s.url = s.url[:0]
	return s.out.take(line{number: number, text: url}, url, NoSize, nil)
}

var errLongToken = fmt.Errorf("a tag or a text is longer than the limit of %d bytes", MaxLineBytes)

// A tokenLimiter keeps the XML decoder from holding an endless token. The decoder reads it only by ReadByte.
type tokenLimiter struct {
	*bufio.Reader
	used int // by the present token
}

func (l *tokenLimiter) ReadByte() (byte, error) {
	l.used++
	if l.used > MaxLineBytes {
		return 0, errLongToken
	}
	return l.Reader.ReadByte()
}
