package rows

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestARunRefusesOnlyACopyThatWouldCountTwice(t *testing.T) {
	const plain, withIDs = "user,day,files,bytes\n", "id,user,day,files,bytes\n"
	for name, c := range map[string]struct {
		first, second string
		refused       bool
	}{
		"another order": {plain + "a,2026-03-01,1,5\nb,2026-03-01,1,6\n", plain + "b,2026-03-01,1,6\na,2026-03-01,1,5\n", true},
		"other rows":    {plain + "a,2026-03-01,1,5\n", plain + "a,2026-03-01,1,6\n", false},
		"rows with ids": {withIDs + "e,a,2026-03-01,1,5\n", withIDs + "e,a,2026-03-01,1,5\n", false},
	} {
		t.Run(name, func(t *testing.T) {
			ctx := WithRun(t.Context(), &Run{})
			read := func(name, content string) error {
				r, err := NewReader(ctx, nil, time.UTC, func(Record) error { return nil })
				require.NoError(t, err)
				return r.Stream(name, strings.NewReader(content))
			}
			require.NoError(t, read("first", c.first))
			if err := read("second", c.second); c.refused {
				assert.ErrorContains(t, err, "second has the same rows as first")
			} else {
				assert.NoError(t, err)
			}
		})
	}
}
