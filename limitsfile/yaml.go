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
	tabIndent  = regexp.MustCompile(`^ *\t`)
	// reservedStart matches a key or a value whose first character YAML keeps for itself.
	reservedStart = regexp.MustCompile(`(?:^|[:\[,-] )\s*([@%\x60][^:,\]\s]*)`)
)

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
	line := string(lines[number-1])
	cause := yamlPrefix.ReplaceAllString(failure.Error(), "")
	if tabIndent.MatchString(line) {
		cause = "a tab is in the indent, where YAML allows only spaces"
	} else if m := reservedStart.FindStringSubmatch(line); m != nil {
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
