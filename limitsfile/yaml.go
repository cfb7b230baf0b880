package limitsfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"sort"

	"go.yaml.in/yaml/v3"
)

var (
	yamlPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)
	// reservedStart matches a key or a value whose first character YAML keeps for itself.
	reservedStart = regexp.MustCompile(`(?:^|[:\[,-] )\s*([@%\x60][^:,\]\s]*)`)
)

// pasted is what comes along with text from elsewhere. The library does not name it, and
// may fail only in a later line.
var pasted = []struct {
	line  *regexp.Regexp
	cause string
}{
	{regexp.MustCompile(`^ *\t *[^\s#]`), "a tab is in the indent, where YAML allows only spaces"},
	{regexp.MustCompile(`^[^#"'\[:]*:[\x{a0}\x{3000}]|^ *[\x{a0}\x{3000}]`), "a no-break or wide space stands where YAML needs a plain one"},
	{regexp.MustCompile(`^[^#"'\[:]*：[^:]*$`), `the colon is a wide one, where YAML needs ": "`},
	{regexp.MustCompile(`^\x60{3}`), "the line is a fence of Markdown: remove it"},
}

// onlyDocument returns the root of a file's one document.
func onlyDocument(data []byte) (*yaml.Node, error) {
	switch documents, err := decode(data); {
	case err != nil:
		return nil, syntaxError(data, err)
	case len(documents) == 0:
		return nil, errors.New("the file is empty")
	case len(documents) > 1:
		return nil, errorAt(&documents[1], "a second document starts here")
	default:
		return documents[0].Content[0], nil
	}
}

func decode(data []byte) (documents []yaml.Node, err error) {
	for decoder := yaml.NewDecoder(bytes.NewReader(data)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return documents, nil
		} else if err != nil {
			return nil, err
		}
		documents = append(documents, document)
	}
}

// syntaxError names the line, and the cause where the library's words do not.
func syntaxError(data []byte, failure error) error {
	lines := slices.Collect(bytes.Lines(data))
	number := lineOf(lines, failure)
	for i, line := range lines[:number] {
		for _, p := range pasted {
			if p.line.Match(line) {
				return fmt.Errorf("line %d: %s", i+1, p.cause)
			}
		}
	}
	cause := yamlPrefix.ReplaceAllString(failure.Error(), "")
	if m := reservedStart.FindSubmatch(lines[number-1]); m != nil {
		cause = fmt.Sprintf("YAML does not let text start with %c: put it in quotes, as in %.60q", m[1][0], m[1])
	}
	return fmt.Errorf("line %d: %s", number, cause)
}

// lineOf finds how many lines it takes to cause a syntax error. The library gives
// no line for some, and for others the start of the whole list of users.
func lineOf(lines [][]byte, failure error) int {
	return sort.Search(len(lines), func(n int) bool {
		_, err := decode(bytes.Join(lines[:n], nil))
		return err != nil && err.Error() == failure.Error()
	})
}
