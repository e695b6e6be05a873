package s3store

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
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

func infoOf(object minio.ObjectInfo, header http.Header) Info {
	return Info{
		ModTime:            object.LastModified,
		ETag:               header.Get("ETag"),
		ContentType:        header.Get("Content-Type"),
		ContentEncoding:    header.Get("Content-Encoding"),
		ContentDisposition: header.Get("Content-Disposition"),
		CacheControl:       strings.Join(header.Values("Cache-Control"), ", "),
	}
}
