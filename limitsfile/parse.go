package limitsfile

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/quota/quota"
)

// A Plan is the limits of some users. With none, they are unlimited.
type Plan struct {
	Name   string // empty for a list that stands in place of a name
	Limits []Limit
}

// contents is one version of a file. It never changes.
type contents struct {
	fallback Plan
	users    map[string]Plan
}

// A parser works on YAML's nodes, which have lines, and keep 007 and null as
// they were typed.
type parser struct {
	ttl   time.Duration
	plans map[string]Plan
}

func errorAt(n *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("line %d: %w", n.Line, fmt.Errorf(format, args...))
}

func parse(data []byte, ttl time.Duration) (*contents, error) {
	root, err := onlyDocument(data)
	if err != nil {
		return nil, err
	}
	sections := map[string]*yaml.Node{}
	err = eachEntry(root, "key", func(key, value *yaml.Node) error {
		if sections[key.Value] = value; !slices.Contains([]string{"default", "plans", "users"}, key.Value) {
			return errorAt(key, "unknown key %.60q; the keys are default, plans and users", key.Value)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if sections["default"] == nil {
		return nil, errorAt(root, `there is no default: name the plan of users who are not listed, or write "default: []" for no limit`)
	}

	p, c := parser{ttl, map[string]Plan{}}, &contents{users: map[string]Plan{}}
	err = eachEntry(sections["plans"], "plan", func(name, value *yaml.Node) error {
		limits, err := p.limits(value)
		p.plans[name.Value] = Plan{name.Value, limits}
		return err
	})
	if err != nil {
		return nil, err
	}
	if c.fallback, err = p.plan(sections["default"]); err != nil {
		return nil, err
	}
	anyDay := quota.DayOf(time.Time{})
	return c, eachEntry(sections["users"], "user", func(user, value *yaml.Node) (err error) {
		if err := (quota.Key{User: user.Value, Day: anyDay}).Validate(); err != nil {
			return errorAt(user, "%w", err)
		}
		c.users[user.Value], err = p.plan(value)
		return err
	})
}

// eachEntry walks a mapping, which may be absent or blank.
func eachEntry(mapping *yaml.Node, noun string, visit func(key, value *yaml.Node) error) error {
	if mapping == nil || isBlank(mapping) {
		return nil
	}
	if mapping = resolve(mapping); mapping.Kind != yaml.MappingNode {
		return errorAt(mapping, "expected lines of the form \"%s: ...\", with a space after the colon", strings.ToUpper(noun))
	}
	lines := map[string]int{}
	for entry := range slices.Chunk(mapping.Content, 2) {
		key := entry[0]
		switch first, repeated := lines[key.Value]; {
		case key.Kind != yaml.ScalarNode || key.Anchor != "" || key.Style&yaml.TaggedStyle != 0:
			return errorAt(key, "YAML does not read this %s as text: put it in quotes", noun)
		case repeated:
			return errorAt(key, "the %s %.60q is listed twice, first on line %d", noun, key.Value, first)
		}
		lines[key.Value] = key.Line
		if err := visit(key, resolve(entry[1])); err != nil {
			return err
		}
	}
	return nil
}

func resolve(n *yaml.Node) *yaml.Node { return cmp.Or(n.Alias, n) }
func isBlank(n *yaml.Node) bool       { return n.Kind == yaml.ScalarNode && n.Value == "" }

// plan reads a plan's name, or a list of limits.
func (p parser) plan(n *yaml.Node) (Plan, error) {
	if n.Kind != yaml.ScalarNode {
		limits, err := p.limits(n)
		return Plan{Limits: limits}, err
	}
	plan, known := p.plans[n.Value]
	switch {
	case isBlank(n):
		return plan, errorAt(n, "expected a plan, a list of limits, or [] for no limit")
	case known:
		return plan, nil
	case strings.Contains(n.Value, "/"):
		return plan, errorAt(n, "unknown plan %.60q; limits go in a list, such as [100 files/day]", n.Value)
	}
	return plan, errorAt(n, "unknown plan %.60q; the plans are %.60q", n.Value, slices.Sorted(maps.Keys(p.plans)))
}

func (p parser) limits(list *yaml.Node) ([]Limit, error) {
	if list.Kind != yaml.SequenceNode {
		return nil, errorAt(list, "expected a list such as [100 files/day, 5 GiB/day], or [] for no limit")
	}
	var limits []Limit
	for _, item := range list.Content {
		if item = resolve(item); item.Kind != yaml.ScalarNode {
			return nil, errorAt(item, "expected a limit such as 100 files/day")
		}
		limit, err := parseLimit(item.Value)
		if err == nil {
			err = limit.checkTTL(p.ttl)
		}
		if err != nil {
			return nil, errorAt(item, "%.60q %w", item.Value, err)
		}
		limits = append(limits, limit)
	}
	return limits, nil
}
