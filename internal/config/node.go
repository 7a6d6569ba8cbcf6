package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
)

// reader walks the YAML tree. It notes each problem and goes on, so that one
// run reports them all.
type reader struct {
	file, dir string
	secrets   Secrets
	cfg       *Config
	problems  Problems
	anchors   map[string]ast.Node
	// broken is set once a switch or port could not be read. What refers to one is
	// then not reported as a further mistake.
	broken bool
}

// node is a value in the file. Its tree is nil if the value is absent or null.
type node struct {
	r    *reader
	tree ast.Node
	line int
	// scope is the thing being described, as in `neighbor "as2"`, and key the
	// node's path within it.
	scope, key string
}

func (r *reader) document(text string) (root node, ok bool) {
	root = node{r: r, line: 1}
	defer func() {
		if recover() != nil { // the YAML library panics on some malformed input
			root.fail("the file is not valid YAML")
			ok = false
		}
	}()
	file, err := parser.ParseBytes([]byte(text), 0, parser.AllowDuplicateMapKey())
	if syntax := yaml.Error(nil); errors.As(err, &syntax) && syntax.GetToken() != nil {
		root.line, err = syntax.GetToken().Position.Line, errors.New(syntax.GetMessage())
	}
	if err != nil {
		root.fail("not valid YAML: %s", syntaxCause(text, root.line, err))
		return root, false
	}
	docs := slices.DeleteFunc(file.Docs, func(d *ast.DocumentNode) bool {
		return d.Body == nil || d.Body.Type() == ast.DirectiveType
	})
	if len(docs) == 0 {
		root.fail("the file is empty")
		return root, false
	}
	if len(docs) > 1 {
		root.fail("the file holds %d YAML documents; it must hold one", len(docs))
		return root, false
	}
	r.anchors = map[string]ast.Node{}
	for _, n := range ast.Filter(ast.AnchorType, docs[0].Body) {
		anchor := n.(*ast.AnchorNode)
		r.anchors[anchor.Name.GetToken().Value] = anchor.Value
	}
	return root.child("", docs[0].Body, 1), true
}

// syntaxCause names what copying from a page or a mail leaves behind.
func syntaxCause(text string, line int, err error) string {
	if lines := strings.Split(text, "\n"); line >= 1 && line <= len(lines) {
		if strings.HasPrefix(strings.TrimLeft(lines[line-1], " "), "\t") {
			return "the line is indented with a tab; use spaces"
		}
		if strings.HasPrefix(lines[line-1], "```") {
			return "the line is a Markdown fence; remove it"
		}
		if strings.Contains(lines[line-1], "\u00a0") {
			return "the line has a no-break space; use a plain one"
		}
	}
	return err.Error()
}

func (n node) child(key string, tree ast.Node, line int) node {
	if n.key != "" && key != "" {
		key = "." + key
	}
	c := node{n.r, tree, line, n.scope, n.key + key}
	for range 8 { // an alias may name itself
		switch t := c.tree.(type) {
		case *ast.AnchorNode:
			c.tree = t.Value
		case *ast.TagNode:
			c.tree = t.Value
		case *ast.LiteralNode:
			c.tree = t.Value
		case *ast.AliasNode:
			name := t.Value.GetToken().Value
			if c.tree = n.r.anchors[name]; c.tree == nil {
				c.fail("there is no anchor &%s", name)
			}
		case *ast.NullNode:
			c.tree = nil
		}
	}
	return c
}

func (n node) report(warning bool, format string, args ...any) {
	where := slices.DeleteFunc([]string{n.scope, n.key}, func(s string) bool { return s == "" })
	message := strings.Join(append(where, fmt.Sprintf(format, args...)), ": ")
	n.r.problems = append(n.r.problems, Problem{n.r.file, n.line, warning, message})
}

func (n node) fail(format string, args ...any) { n.report(false, format, args...) }
func (n node) warn(format string, args ...any) { n.report(true, format, args...) }
func (n node) present() bool                   { return n.tree != nil }

// object is a mapping whose keys have been checked.
type object struct {
	node
	values map[string]node
	// excused keys are not reported as missing: they were misspelt, or the node is no mapping.
	excused []string
}

// object reads a mapping that may have the given keys. If kind is not empty, it
// names the thing in messages, with the value of the key "name".
func (n node) object(kind string, keys ...string) object {
	var pairs []*ast.MappingValueNode
	o := object{values: map[string]node{}}
	switch t := n.tree.(type) {
	case *ast.MappingNode:
		pairs = t.Values
	case *ast.MappingValueNode:
		pairs = append(pairs, t)
	case nil:
	default:
		n.fail("want keys with values (%s)", strings.Join(keys, ", "))
		o.excused = keys
	}
	if kind != "" {
		n.scope, n.key = kind, ""
		for _, pair := range pairs {
			if _, plain := pair.Value.(*ast.StringNode); plain && pair.Key.GetToken().Value == "name" {
				n.scope = fmt.Sprintf("%s %q", kind, pair.Value.GetToken().Value)
			}
		}
	}
	o.node = n
	for _, pair := range pairs {
		key, at := pair.Key.GetToken().Value, n
		at.line = pair.Key.GetToken().Position.Line
		first, twice := o.values[key]
		switch near := nearest(key, keys); {
		case twice:
			at.fail("key %q stands twice; first on line %d", key, first.line)
		case slices.Contains(keys, key):
			o.values[key] = n.child(key, pair.Value, at.line)
		case near != "":
			at.fail("unknown key %q; did you mean %q?", key, near)
			o.excused = append(o.excused, near)
		default:
			at.fail("unknown key %q (keys here: %s)", key, strings.Join(keys, ", "))
		}
	}
	return o
}

func (o object) get(key string) node {
	if n, ok := o.values[key]; ok {
		return n
	}
	return o.child(key, nil, o.line)
}

func (o object) need(key string) node {
	n := o.get(key)
	if !n.present() && !slices.Contains(o.excused, key) {
		at := o.node
		at.line = n.line
		at.fail("%q is missing", key)
	}
	return n
}

// needList reads a sequence that must be there and not be empty.
func (o object) needList(key string) []node {
	n := o.need(key)
	if sequence, ok := n.tree.(*ast.SequenceNode); ok && len(sequence.Values) == 0 {
		n.fail("the list is empty")
	}
	return n.list()
}

// refuse reports those of the keys that are there.
func (o object) refuse(why string, keys ...string) {
	for _, key := range keys {
		if o.get(key).present() {
			o.get(key).fail("%s", why)
			delete(o.values, key)
		}
	}
}

// list reads a sequence. A lone value counts as a sequence of one.
func (n node) list() (items []node) {
	sequence, ok := n.tree.(*ast.SequenceNode)
	if !ok {
		if n.present() {
			items = append(items, n)
		}
		return items
	}
	for _, tree := range sequence.Values {
		item := n.child("", tree, tree.GetToken().Position.Line)
		if !item.present() {
			item.fail("an empty entry")
			continue
		}
		items = append(items, item)
	}
	return items
}

// value parses a scalar as it was typed. It returns fallback, and false, if the
// scalar is absent or wrong.
func value[T any](n node, fallback T, parse func(string) (T, error)) (T, bool) {
	if !n.present() {
		return fallback, false
	}
	if _, ok := n.tree.(ast.ScalarNode); !ok {
		n.fail("want a single value")
		return fallback, false
	}
	v, err := parse(strings.TrimSpace(n.tree.GetToken().Value))
	if err != nil {
		n.fail("%v", err)
		return fallback, false
	}
	return v, true
}

// or is value for keys with a default.
func or[T any](n node, fallback T, parse func(string) (T, error)) T {
	v, _ := value(n, fallback, parse)
	return v
}

// nearest returns the word that text is, or is a slip for, or "".
func nearest(text string, words []string) string {
	best, least := "", min(3, 1+len(text)/2)
	for _, word := range words {
		if d := distance(strings.ToLower(text), word); d < least {
			best, least = word, d
		}
	}
	return best
}

// distance is the Levenshtein distance.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			cost := diagonal
			if a[i] != b[j] {
				cost = 1 + min(diagonal, row[j], row[j+1])
			}
			diagonal, row[j+1] = row[j+1], cost
		}
	}
	return row[len(b)]
}
