// Package apilist_test keeps api.txt, the list of all that programs may rely on.
package apilist_test

import (
	"flag"
	"go/ast"
	"go/doc"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "add new names to api.txt; none is ever removed")

const root = "../.."

func TestAPIOnlyGrows(t *testing.T) {
	var now []string
	for _, dir := range []string{".", "hot", "object", "httpcache", "httpstore", "s3store", "fsstore", "fleet", "promstats", "promstats/promfleet", "promstats/promobject"} {
		now = append(now, listPackage(t, filepath.Join(root, dir))...)
	}
	path := filepath.Join(root, "api.txt")
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	listed := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, line := range listed {
		if !slices.Contains(now, line) {
			t.Errorf("this breaks programs, as it is gone or changed: %s", line)
		}
	}
	for _, line := range now {
		if !slices.Contains(listed, line) {
			if listed = append(listed, line); !*update {
				t.Errorf("this is new, and is kept for good once it is listed (go test ./internal/apilist -update): %s", line)
			}
		}
	}
	if *update {
		slices.Sort(listed)
		if err := os.WriteFile(path, []byte(strings.Join(listed, "\n")+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

// listPackage returns a line for each exported name. An interface is one line, since a new method breaks it too.
func listPackage(t *testing.T, dir string) (lines []string) {
	fset := token.NewFileSet()
	names, _ := filepath.Glob(filepath.Join(dir, "*.go"))
	var files []*ast.File
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return strings.HasSuffix(name, "_test.go") }) {
		f, err := parser.ParseFile(fset, name, nil, 0)
		if err != nil {
			t.Fatal(err)
		}
		files = append(files, f)
	}
	pkg, err := doc.NewFromFiles(fset, files, dir)
	if err != nil || len(files) == 0 {
		t.Fatalf("%s: %d files, error %v", dir, len(files), err)
	}
	add := func(words ...string) {
		lines = append(lines, pkg.Name+": "+strings.Join(strings.Fields(strings.Join(words, " ")), " "))
	}
	addAll := func(funcs []*doc.Func, values []*doc.Value) {
		for _, f := range funcs {
			add("func", f.Recv, f.Name+signature(f.Decl.Type))
		}
		for _, v := range values {
			for i, spec := range v.Decl.Specs {
				spec := spec.(*ast.ValueSpec)
				for n, name := range spec.Names {
					switch {
					case !name.IsExported():
					case v.Decl.Tok == token.VAR:
						add("var", name.Name)
					case len(spec.Values) > n:
						add("const", name.Name, "=", types.ExprString(spec.Values[n]))
					default:
						add("const", name.Name, "follows", v.Decl.Specs[i-1].(*ast.ValueSpec).Names[0].Name)
					}
				}
			}
		}
	}
	addAll(pkg.Funcs, slices.Concat(pkg.Consts, pkg.Vars))
	for _, typ := range pkg.Types {
		addAll(slices.Concat(typ.Funcs, typ.Methods), slices.Concat(typ.Consts, typ.Vars))
		spec := typ.Decl.Specs[0].(*ast.TypeSpec)
		name := typ.Name + typeList(spec.TypeParams, "[", "]")
		s, ok := spec.Type.(*ast.StructType)
		if !ok {
			add("type", name, typeString(spec.Type))
			continue
		}
		add("type", name, "struct")
		for _, field := range s.Fields.List {
			tag := ""
			if field.Tag != nil {
				tag = field.Tag.Value
			}
			if len(field.Names) == 0 {
				add("field", typ.Name, "embeds", typeString(field.Type))
			}
			for _, fieldName := range field.Names {
				add("field", typ.Name+"."+fieldName.Name, typeString(field.Type), tag)
			}
		}
	}
	return lines
}

func signature(f *ast.FuncType) string {
	return typeList(f.TypeParams, "[", "]") + "(" + typeList(f.Params, "", "") + ")" + typeList(f.Results, " (", ")")
}

// typeList leaves out the names of parameters, which may change.
func typeList(fields *ast.FieldList, before, after string) string {
	if fields == nil {
		return ""
	}
	var list []string
	for _, field := range fields.List {
		list = append(list, slices.Repeat([]string{typeString(field.Type)}, max(1, len(field.Names)))...)
	}
	return before + strings.Join(list, ", ") + after
}

func typeString(e ast.Expr) string {
	switch e := e.(type) {
	case *ast.FuncType:
		return "func" + signature(e)
	case *ast.InterfaceType:
		var methods []string
		for _, m := range e.Methods.List {
			if f, ok := m.Type.(*ast.FuncType); ok {
				methods = append(methods, m.Names[0].Name+signature(f))
			} else {
				methods = append(methods, typeString(m.Type))
			}
		}
		return "interface{ " + strings.Join(methods, "; ") + " }"
	}
	return types.ExprString(e)
}
