package s3store

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// Metadata is this tag and the fields of an Info, one a line. They come from headers, which hold no newline.
const metadataTag = "s3"

// Info describes an object as it was when it was read.
type Info struct {
	ModTime time.Time

	// These are the object's headers of the same names, and are empty where it has none. ETag keeps its quotes.
	ETag, ContentType, ContentEncoding, ContentDisposition, CacheControl string
}

// ParseInfo reads the metadata that a [Store] gave with a value: [readthrough.Result].Metadata.
func ParseInfo(metadata []byte) (Info, error) {
	if f := strings.Split(string(metadata), "\n"); len(f) == 7 && f[0] == metadataTag {
		if seconds, err := strconv.ParseInt(f[1], 10, 64); err == nil {
			return Info{time.Unix(seconds, 0), f[2], f[3], f[4], f[5], f[6]}, nil
		}
	}
	return Info{}, errors.New("s3store: the metadata is not an object's")
}

func (i Info) metadata() []byte {
	seconds := strconv.FormatInt(i.ModTime.Unix(), 10)
	fields := []string{metadataTag, seconds, i.ETag, i.ContentType, i.ContentEncoding, i.ContentDisposition, i.CacheControl}
	return []byte(strings.Join(fields, "\n"))
}

func infoOf(header http.Header) Info {
	modTime, err := time.Parse(time.RFC3339Nano, header.Get("X-Minio-Source-Mtime")) // which a replica of MinIO sends
	if err != nil {
		modTime = parseTime(header.Get("Last-Modified"))
	}
	return Info{
		ModTime:            modTime,
		ETag:               header.Get("ETag"),
		ContentType:        header.Get("Content-Type"),
		ContentEncoding:    header.Get("Content-Encoding"),
		ContentDisposition: header.Get("Content-Disposition"),
		CacheControl:       strings.Join(header.Values("Cache-Control"), ", "),
	}
}

// parseTime returns the zero time for text that is no date. Some services write the day with one digit, or the year with two.
func parseTime(text string) time.Time {
	for _, layout := range []string{"Mon, _2 Jan 2006 15:04:05 GMT", "Mon, _2 Jan 06 15:04:05 GMT"} {
		if t, err := time.Parse(layout, text); err == nil {
			return t
		}
	}
	return time.Time{}
}
