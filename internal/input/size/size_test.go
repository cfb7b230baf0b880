package size

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/text"
)

func TestParse(t *testing.T) {
	for s, want := range map[string]int64{
		"0": 0, "+7": 7, " 2048 ": 2048, "-2048": -2048, "−2048": -2048, "(2,048)": -2048, "2048.00": 2048, "2048,0": 2048,
		"1,024": 1024, "5,368,709,120": 5 << 30, "5.368.709.120": 5 << 30, "5 368 709 120": 5 << 30, "1\u202f024": 1024,
		"1'024": 1024, "1_024": 1024, "12,34,567": 1234567, "1.024,00": 1024, "1,024.00": 1024,
		"1.5 GiB": 3 << 29, "1,5GiB": 3 << 29, ".5k": 512, "-1.5 gib": -3 << 29, "2 KB": 2000, "1,024 KB": 1024000,
		"1.1 KiB": 1126, "12 bytes": 12, "2 Megabytes": 2e6, "1 kibibyte": 1024, "1.024E+03": 1024, "7 EiB": 7 << 60, "-8 EiB": math.MinInt64,
		"9,007,199,254,740,993": 1<<53 + 1, "9007199254740993.0": 1<<53 + 1,
	} {
		got, err := Parse(s)
		assert.NoError(t, err, s)
		assert.Equal(t, want, got, s)
	}
	for s, cause := range map[string]string{
		"": "not a size", ".": "not a size", "ten": "not a size", "0x10": "not a size", "1 XB": "not a size", "1,02,4": "not a size",
		"1 2": "not a size", "--1": "not a size", "1.5": "whole number", "1,5 B": "whole number", "1.024": "may group thousands", "1.000": "may group thousands",
		"5.37E+09": "scientific", "8 EiB": "64 bits", "9223372036854775808": "64 bits",
	} {
		_, err := Parse(s)
		assert.ErrorContains(t, err, cause, s)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("1,024.5 KiB")
	f.Add("(1e3)")
	f.Fuzz(func(t *testing.T, s string) {
		if n, err := Parse(s); err == nil {
			again, err := Parse(text.Count(n))
			require.NoError(t, err)
			require.Equal(t, n, again)
		}
	})
}
