package manual_test

import (
	"errors"
	"fmt"
	"go/ast"
	"go/format"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/readthrough/readthrough/internal/manual"
)

const module = "github.com/readthrough/readthrough"

// imports are the packages that a block of Go may use.
var imports = []string{
	"archive/zip", "context", "database/sql", "errors", "fmt", "io", "io/fs", "log", "net/http", "strings", "time",
	"github.com/minio/minio-go/v7",
	"github.com/minio/minio-go/v7/pkg/credentials",
	"github.com/prometheus/client_golang/prometheus",
	"github.com/redis/rueidis",
	module,
	module + "/fleet",
	module + "/fsstore",
	module + "/hot",
	module + "/httpcache",
	module + "/httpstore",
	module + "/object",
	module + "/promstats",
	module + "/promstats/promfleet",
	module + "/promstats/promobject",
	module + "/s3store",
}

// given declares what a block may use without declaring it, since the reader's own program would have it.
const given = `
var (
	ctx        context.Context
	dir        string
	key, value []byte
	db         *sql.DB
	store      readthrough.Store
	cache      *readthrough.Cache
	bucket     *s3store.Store
	objects    *object.Cache
	node       *fleet.Cache
	config     fleet.Config
)
`

// declaration matches a block that declares a function or a method. Any other block is a list of statements.
var declaration = regexp.MustCompile(`(?m)^func `)

// programOf makes one Go file of a page's blocks. The lists of statements go into one function, each in a scope inside
// that of the list before, so a block may go on from an earlier one or declare its names anew.
func programOf(page manual.Page) string {
	var top, body strings.Builder
	scopes := 0
	for _, block := range page.Blocks {
		if block.Language != "go" {
			continue
		}
		code := fmt.Sprintf("//line %s:%d\n%s", page.Path, block.Lines[0].Number, block.Text())
		if declaration.MatchString(code) {
			top.WriteString(code)
			continue
		}
		body.WriteString("{\n" + code)
		scopes++
	}
	header := "package page\n"
	for _, name := range imports {
		header += fmt.Sprintf("import %q\n", name)
	}
	return header + given + top.String() + "func _() error {\n" + body.String() + strings.Repeat("}\n", scopes) + "return nil\n}\n"
}

// newImporter has the go command compile the imports, and returns an importer of the results.
func newImporter(t *testing.T, files *token.FileSet) types.Importer {
	t.Helper()
	// go test caches a result until a file that the test has read changes, and it cannot see what "go list" reads.
	// Reading api.txt makes it run the test again after any change to the API.
	readAPI(t)

	cmd := exec.Command("go", append([]string{"list", "-export", "-f", "{{.ImportPath}} {{.Export}}"}, imports...)...)
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	compiled := map[string]string{}
	for line := range strings.Lines(string(out)) {
		name, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		compiled[name] = file
	}
	return importer.ForCompiler(files, "gc", func(name string) (io.ReadCloser, error) { return os.Open(compiled[name]) })
}

func readAPI(t *testing.T) string {
	t.Helper()
	api, err := os.ReadFile(filepath.Join(root, "api.txt"))
	if err != nil {
		t.Fatal(err)
	}
	return string(api)
}

// unused matches the errors for an import or a variable that is not used. A block may leave a result to the reader.
var unused = regexp.MustCompile(`^declared and not used| imported (as \w+ )?and not used$`)

func TestEveryBlockOfGoCompiles(t *testing.T) {
	files := token.NewFileSet()
	config := types.Config{
		Importer: newImporter(t, files),
		Error: func(err error) {
			var typeErr types.Error
			if !errors.As(err, &typeErr) || !unused.MatchString(typeErr.Msg) {
				t.Error(err)
			}
		},
	}
	for _, page := range readPages(t) {
		file, err := parser.ParseFile(files, "page.go", programOf(page), 0)
		if err != nil {
			t.Error(err)
			continue
		}
		_, _ = config.Check("page", files, []*ast.File{file}, nil) // each error has gone to config.Error
	}
}

func TestEveryBlockOfGoIsFormatted(t *testing.T) {
	for _, page := range readPages(t) {
		for _, block := range page.Blocks {
			if block.Language != "go" {
				continue
			}
			want, err := format.Source([]byte(block.Text()))
			if err != nil || string(want) != block.Text() {
				t.Errorf("%s:%d: gofmt gives the error %v, and this:\n%s", page.Path, block.Lines[0].Number, err, want)
			}
		}
	}
}

var (
	packageName = regexp.MustCompile(`^(?:readthrough|hot|object|httpcache|httpstore|s3store|fsstore|fleet|promstats|promfleet|promobject)\.([A-Z]\w*)`)
	fieldName   = regexp.MustCompile(`^((?:Options|Config|Stats|Info|Request|Response|Result|Range)\.[A-Z]\w*)`)
)

// The names checked are those such as `object.ErrChanged` and `Options.TTL`.
func TestNamesInTheTextAreInTheAPI(t *testing.T) {
	listed := map[string]bool{}
	for _, name := range regexp.MustCompile(`[\w.]+`).FindAllString(readAPI(t), -1) {
		listed[name] = true
	}
	for _, page := range readPages(t) {
		for _, line := range page.Prose {
			for _, span := range line.CodeSpans() {
				for _, pattern := range []*regexp.Regexp{packageName, fieldName} {
					match := pattern.FindStringSubmatch(span)
					if match != nil && !listed[match[1]] {
						t.Errorf("%s:%d: api.txt does not have %s", page.Path, line.Number, match[0])
					}
				}
			}
		}
	}
}
