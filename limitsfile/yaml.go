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

var yamlPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)

// onlyDocument returns the root of a file's one document.
func onlyDocument(data []byte) (*yaml.Node, error) {
	switch documents, err := decode(data); {
	case err != nil:
		return nil, fmt.Errorf("line %d: %s", lineOf(data, err), yamlPrefix.ReplaceAllString(err.Error(), ""))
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

// lineOf finds how many lines it takes to cause a syntax error. The library gives
// no line for some, and for others the start of the whole list of users.
func lineOf(data []byte, failure error) int {
	lines := slices.Collect(bytes.Lines(data))
	return sort.Search(len(lines), func(n int) bool {
		_, err := decode(bytes.Join(lines[:n], nil))
		return err != nil && err.Error() == failure.Error()
	})
}
