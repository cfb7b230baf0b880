package table

import (
	"errors"
	"fmt"
	"strings"
)

// longestText is that of a name or a value whose words are worth a look.
const longestText = 100

// ErrContradiction is wrapped by the error for a row that shows a guess about the
// whole input to be wrong. Passing over the row would not make the result right.
var ErrContradiction = errors.New("the data contradicts a guess")

// A contradiction is [ErrContradiction] in words of its own.
type contradiction struct{ error }

func (contradiction) Is(target error) bool { return target == ErrContradiction }

func contradictionf(format string, args ...any) error {
	return contradiction{fmt.Errorf(format, args...)}
}

// evidence is what the rows of one input have shown so far. Objects with different
// names have a Mapper each, and those share it.
type evidence struct {
	histories map[string]*history // by name; nil for one that suggests nothing
	days      midnights
}

func (e *evidence) historyOf(name string) *history {
	h, known := e.histories[name]
	if known || len(name) > longestText {
		return h
	}
	if e.histories == nil || len(e.histories) == MaxColumns { // A queue can bring new names for ever.
		e.histories = map[string]*history{}
	}
	h = newHistory(name)
	e.histories[strings.Clone(name)] = h
	return h
}
