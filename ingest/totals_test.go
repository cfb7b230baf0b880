package ingest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

// debeziumLog returns a change for each "OP BEFORE AFTER POSITION", where an image is "USER:SIZE:DELETED" or "-".
func debeziumLog(changes ...string) string {
	image := func(text string) string {
		if parts := strings.Split(text, ":"); len(parts) == 3 {
			return fmt.Sprintf(`{"id":1,"user_id":%q,"size":%s,"is_deleted":%s}`, parts[0], parts[1], parts[2])
		}
		return "null"
	}
	var log strings.Builder
	for _, change := range changes {
		f := strings.Fields(change)
		fmt.Fprintf(&log, `{"op":%q,"before":%s,"after":%s,"source":{"connector":"mysql","ts_ms":1772379000000,"db":"m","table":"f","file":"b.1","pos":%s,"row":0}}`+"\n",
			f[0], image(f[1]), image(f[2]), f[3])
	}
	return log.String()
}

func nonzero(rows []string) []string {
	return slices.DeleteFunc(rows, func(row string) bool { return strings.HasSuffix(row, ",0,0") })
}

func TestTotalsGetEveryChangeAndTheDaysWhatTheyWouldWithout(t *testing.T) {
	const header = "user,time,files,bytes,deleted_at\n"
	rows := "a,2026-03-01,1,100,\na,2026-03-01,1,30,2026-03-02\na,2026-03-03,-1,-50,\n"
	for name, c := range map[string]struct {
		input string
		want  quota.Usage
	}{
		"a hard delete":           {debeziumLog("c - a:100:0 1", "c - a:30:0 2", "d a:100:0 - 3"), quotatest.Usage(1, 30)},
		"a soft delete, undone":   {debeziumLog("c - a:100:0 1", "u a:100:0 a:100:1 2", "u a:100:1 a:100:0 3"), quotatest.Usage(1, 100)},
		"a soft delete, and hard": {debeziumLog("c - a:100:0 1", "u a:100:0 a:100:1 2", "d a:100:1 - 3"), quotatest.Usage(0, 0)},
		"resizes":                 {debeziumLog("c - a:100:0 1", "u a:100:0 a:150:0 2", "u a:150:0 a:20:0 3"), quotatest.Usage(1, 20)},
		"a new owner":             {debeziumLog("c - a:100:0 1", "u a:100:0 b:100:0 2"), quotatest.Usage(0, 0)},
		"a new primary key":       {debeziumLog("c - a:100:0 1", "d a:100:0 - 2", "c - a:100:0 2"), quotatest.Usage(1, 100)},
		"rows":                    {header + rows, quotatest.Usage(0, 50)},
		"rows that are summed":    {header + strings.Repeat(rows, summedFrom), quotatest.Usage(0, 50*summedFrom)},
	} {
		t.Run(name, func(t *testing.T) {
			path, server := writeFile(t, c.input), redistest.Start(t)
			for i, way := range []struct{ flag, setting bool }{{}, {flag: true}, {setting: true}} {
				plain := newStore(t)
				require.NoError(t, newJob(t, plain, nil, Options{UploadsOnly: way.flag || way.setting}).Files(t.Context(), path))

				prefix := fmt.Sprint(i)
				for _, store := range []quota.Store{
					newStore(t),
					quotatest.RedisStore(t, server.Client(), quota.RedisOptions{Prefix: prefix}),
					quotatest.RedisStore(t, server.Client(), quota.RedisOptions{Prefix: "s" + prefix, Scripts: true}),
				} {
					for range 2 { // The second run counts nothing.
						j := newJob(t, store, &quota.Options{KeepTotals: true, UploadsOnly: way.setting}, Options{UploadsOnly: way.flag})
						require.NoError(t, j.Files(t.Context(), path))
						total, err := j.client.Total(t.Context(), "a")
						require.NoError(t, err)
						assert.Equal(t, c.want, total, "%+v", way)
						assert.ElementsMatch(t, nonzero(stored(t, plain)), nonzero(stored(t, store)), "%+v", way)
					}
				}
			}
		})
	}
}
