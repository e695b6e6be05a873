package hot

import (
	"errors"
	"os"
)

const fileHeaderBytes = 4096

type file struct {
	*os.File
	salt uint64
}

func openFile(Config) (*Cache, error) { return nil, errors.New("hot: Path is not supported") }

func (f *file) markClean([]byte) error { return f.Sync() }
func (f *file) close() error           { return f.Close() }
