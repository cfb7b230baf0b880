package localshare

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

func TestARecordAsStored(t *testing.T) {
	key := quota.Key{User: "u"}
	r := Record{Corrections: 1, Shares: []quota.Share{{Key: key, Source: "A+", Usage: quota.Usage{Files: -1, Bytes: 64}, Corrections: 2, Unsure: true}}}
	stored := []byte("\x02\x01\x80\x01\x04\x02\x04A+")
	assert.Equal(t, stored, r.Encode())
	decoded, err := Decode(key, stored)
	require.NoError(t, err)
	assert.Equal(t, r, decoded)
	for size := 2; size < len(stored); size++ {
		_, err := Decode(key, stored[:size])
		require.ErrorIs(t, err, quota.ErrCorrupt, size)
	}
}
