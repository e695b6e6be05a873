package s3store

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// Metadata is this tag and the fields of an Info, one a line. They come from headers, which hold no newline.
const metadataTag = "s3"

// Info describes an object as it was when it was read.
type Info struct {
	ETag            string // with its quotes, as in a header; empty if the service gave none
	ModTime         time.Time
	ContentType     string
	ContentEncoding string
}

// ParseInfo reads the metadata that a [Store] gave with a value: [readthrough.Result].Metadata.
func ParseInfo(metadata []byte) (Info, error) {
	if f := strings.Split(string(metadata), "\n"); len(f) == 5 && f[0] == metadataTag {
		if seconds, err := strconv.ParseInt(f[2], 10, 64); err == nil {
			return Info{ETag: f[1], ModTime: time.Unix(seconds, 0), ContentType: f[3], ContentEncoding: f[4]}, nil
		}
	}
	return Info{}, errors.New("s3store: the metadata is not an object's")
}

func (i Info) metadata() []byte {
	seconds := strconv.FormatInt(i.ModTime.Unix(), 10)
	return []byte(strings.Join([]string{metadataTag, i.ETag, seconds, i.ContentType, i.ContentEncoding}, "\n"))
}

func infoOf(object minio.ObjectInfo) Info {
	info := Info{
		ModTime:         object.LastModified,
		ContentType:     object.ContentType,
		ContentEncoding: object.Metadata.Get("Content-Encoding"),
	}
	// The client strips the quotes at either end, which leaves a weak tag its first.
	if strings.HasPrefix(object.ETag, `W/"`) {
		info.ETag = object.ETag + `"`
	} else if object.ETag != "" {
		info.ETag = `"` + object.ETag + `"`
	}
	return info
}
