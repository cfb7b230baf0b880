package limitsfile

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/quota/quota"
)

// startsLikeALimit tells a limit from a misspelt plan, for the sake of the error.
var startsLikeALimit = regexp.MustCompile(`^\p{Nd}.*[ /／]`)

// A Plan is the limits of some users. With none, they are unlimited.
type Plan struct {
	Name   string // empty for a list that stands in place of a name
	Limits []Limit
}

// contents is one version of a file. It never changes.
type contents struct {
	fallback Plan
	users    map[string]Plan
	warnings []string
}

// A parser works on YAML's nodes, which have lines, and keep 007 and null as
// they were typed.
type parser struct {
	store    keeping
	plans    map[string]Plan
	warnings []string
}

func errorAt(n *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("line %d: %w", n.Line, fmt.Errorf(format, args...))
}

// warn takes an empty slip for none.
func (p *parser) warn(n *yaml.Node, slip string) {
	if slip != "" {
		p.warnings = append(p.warnings, errorAt(n, "%.60q %s", n.Value, slip).Error())
	}
}

func parse(data []byte, store keeping) (*contents, error) {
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
		return nil, errorAt(root, `there is no default: name the plan of users who are not listed, or write "default: unlimited"`)
	}

	p, c := &parser{store: store, plans: map[string]Plan{}}, &contents{users: map[string]Plan{}}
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
	err = eachEntry(sections["users"], "user", func(user, value *yaml.Node) (err error) {
		if err := (quota.Key{User: user.Value, Day: anyDay}).Validate(); err != nil {
			return errorAt(user, "%w", err)
		}
		p.warn(user, slipInUser(user.Value))
		c.users[user.Value], err = p.plan(value)
		return err
	})
	c.warnings = p.warnings
	return c, err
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

func isUnlimited(n *yaml.Node) bool { return strings.EqualFold(n.Value, "unlimited") }

// plan reads a plan's name, or limits.
func (p *parser) plan(n *yaml.Node) (Plan, error) {
	if n.Kind == yaml.ScalarNode {
		switch plan, known := p.plans[n.Value]; {
		case isBlank(n):
			return Plan{}, errorAt(n, "expected a plan, a list of limits, or unlimited")
		case known:
			return plan, nil
		case !isUnlimited(n) && !startsLikeALimit.MatchString(n.Value):
			return Plan{}, errorAt(n, "unknown plan %.60q; the plans are %.60q", n.Value, slices.Sorted(maps.Keys(p.plans)))
		}
	}
	limits, err := p.limits(n)
	return Plan{Limits: limits}, err
}

// limits reads a list of limits, a single one, or "unlimited".
func (p *parser) limits(n *yaml.Node) ([]Limit, error) {
	items := n.Content
	switch {
	case n.Kind == yaml.MappingNode, isBlank(n):
		return nil, errorAt(n, "expected a list such as [100 files/day, 5 GiB/day], or unlimited")
	case n.Kind == yaml.ScalarNode:
		items = []*yaml.Node{n}
	}
	var limits []Limit
	for _, item := range items {
		switch item = resolve(item); {
		case item.Kind != yaml.ScalarNode:
			return nil, errorAt(item, "expected a limit such as 100 files/day")
		case isUnlimited(item) && len(items) > 1:
			return nil, errorAt(item, "unlimited cannot stand beside a limit: leave it out, since what is not listed has no limit")
		case isUnlimited(item):
			return nil, nil
		}
		limit, err := parseLimit(item.Value)
		if err == nil {
			err = p.store.check(limit)
		}
		if err != nil {
			return nil, errorAt(item, "%.60q %w", item.Value, err)
		}
		p.warn(item, limit.slip())
		limits = append(limits, limit)
	}
	return limits, nil
}
