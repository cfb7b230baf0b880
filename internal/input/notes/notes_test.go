package notes

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestNotesStayFew(t *testing.T) {
	var n Notes
	for i := range 1000 {
		n.Assume(Tables, "files_%d", i/2)
		n.Assume(Format, "CSV")
		n.Warn("row %d is odd", i)
		n.Doubt("part %d may be missing", i)
	}
	assert.Equal(t, []string{
		"format: CSV", "tables: files_0", "tables: files_1", "tables: files_2", "tables: files_3", "tables: files_4", "tables: files_5", "tables: and others",
	}, n.Assumptions())
	assert.Equal(t, []string{"row 0 is odd", "part 0 may be missing"}, n.Warnings())
	assert.Equal(t, "part 0 may be missing", n.Doubted())
}
