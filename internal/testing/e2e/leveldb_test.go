package e2e_test

import (
	"context"
	"fmt"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/leveldbstore"
)

func TestKilledUnderLoadKeepsEveryAcknowledgedWrite(t *testing.T) {
	const writers = 8
	write := func(user, id string) quota.Write {
		return quota.Write{Key: quota.Key{User: user, Day: march1}, Delta: upload, ID: id}
	}
	if dir, isChild := childtest.Arg(); isChild {
		store := openURL(t, "leveldb:"+dir)
		for w := range writers {
			go func() {
				for n := 1; store.Add(context.Background(), write(strconv.Itoa(w), strconv.Itoa(n))).Err == nil; n++ {
					fmt.Println(w, n)
				}
			}()
		}
		select {}
	}

	dir := t.TempDir()
	child := childtest.Start(t, dir)
	var acknowledged [writers]int64
	for lines := 0; child.Output.Scan(); lines++ {
		var w, n int64
		_, err := fmt.Sscan(child.Output.Text(), &w, &n)
		require.NoError(t, err)
		acknowledged[w] = n
		if lines == 5000 {
			child.Kill()
		}
	}
	child.Wait()

	store, err := leveldbstore.Open(dir, &leveldbstore.Options{MustExist: true})
	require.NoError(t, err)
	defer store.Close()
	for w, n := range acknowledged {
		user := strconv.Itoa(w)
		stored := totals(t, store)[user]
		assert.Contains(t, []int64{n, n + 1}, stored.Files)
		assert.Equal(t, upload.Bytes*stored.Files, stored.Bytes, "both counters change together")

		var again []quota.Write
		for id := range n + 2 {
			again = append(again, write(user, strconv.FormatInt(id+1, 10)))
		}
		store.Apply(t.Context(), again)
		assert.Equal(t, n+2, totals(t, store)[user].Files, "each id counts once across the crash")
	}
}
