package keyfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"strconv"
	"strings"
)

// libCacheSim's oracleGeneral format has no header, and records of these little-endian fields.
const (
	oracleIDOffset    = 4  // uint64, after a uint32 time
	oracleSizeOffset  = 12 // uint32
	oracleNextOffset  = 16 // int64: the number of the next request for the same object
	oracleRecordBytes = 24
)

// isOracleTrace goes by the file's name, as libCacheSim does. A copy in text, which has no NUL, may have such a name too.
func isOracleTrace(fileName string, head []byte) bool {
	named := strings.Contains(strings.ToLower(filepath.Base(fileName)), strings.ToLower(oracleFormat))
	return named && bytes.IndexByte(head, 0) >= 0
}

func readOracleTrace(r io.Reader, opts Options, out *collector) error {
	out.Format = "an oracleGeneral trace"
	if err := refuseColumns(opts, oracleFormat); err != nil {
		return err
	}
	record := make([]byte, oracleRecordBytes)
	var key []byte
	for number := int64(1); ; number++ {
		_, err := io.ReadFull(r, record)
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			return fmt.Errorf("record %d is cut short: oracleGeneral has records of %d bytes", number, oracleRecordBytes)
		case err != nil:
			return fmt.Errorf("after record %d: %w", number-1, err)
		case !isNextRequest(int64(binary.LittleEndian.Uint64(record[oracleNextOffset:]))):
			return fmt.Errorf("record %d is not oracleGeneral: its last field is not the number of a request", number)
		}

		key = strconv.AppendUint(key[:0], binary.LittleEndian.Uint64(record[oracleIDOffset:]), 10)
		size := int64(binary.LittleEndian.Uint32(record[oracleSizeOffset:]))
		if size == 0 {
			size = NoSize // as for a read that missed, in the traces that come from Twitter's
		}
		if err := out.take(line{number: number}, key, size, nil); err != nil {
			return err
		}
	}
}

// isNextRequest is the only check that the format allows. It keeps text, or records of another length, from being misread.
func isNextRequest(next int64) bool {
	const mostRequests = 1 << 40
	isNone := next == -1 || next == -2 || next == math.MaxInt64 || next == math.MaxInt64/2
	return isNone || 0 <= next && next < mostRequests
}
