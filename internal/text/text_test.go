package text

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestNumbers(t *testing.T) {
	for n, want := range map[int64]string{0: "0 B", 1023: "1023 B", -1536: "-1.5 KiB", 1<<20 - 1: "1.0 MiB", math.MinInt64: "-8.0 EiB"} {
		assert.Equal(t, want, Size(n))
	}
	for n, want := range map[int]string{0: "0 files", -1: "-1 file", -123: "-123 files", 1000: "1,000 files", -123456: "-123,456 files"} {
		assert.Equal(t, want, Plural(n, "file"))
	}
}

func TestSafeEscapesWhatATerminalWouldActOn(t *testing.T) {
	assert.Equal(t, `\x1b[2J\n\u202e\xff`, Safe("\x1b[2J\n\u202e\xff"))
	assert.Equal(t, "é 名 \ufffd", Safe("é 名 \ufffd"))
}
