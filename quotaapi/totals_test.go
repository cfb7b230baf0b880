package quotaapi_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/quotaapi"
)

func TestAFreeTier(t *testing.T) {
	subject := quotatest.On(t, memory(t))
	var err error
	subject.Client, err = quota.New(memory(t), &quota.Options{
		KeepTotals: true, UploadsOnly: true, Now: subject.Clock.Now,
		Limits: quotatest.Limits(quota.MaxBytes(1500).InTotal(), quota.MaxFiles(2)),
	})
	require.NoError(t, err)
	a := serve(t, subject, quotaapi.Options{})

	a.reserve("200", "first", oneFile)
	assert.Contains(t, a.reserve("429", "second", oneFile).body, `"period":"stored"`, "the first may be abandoned")
	a.commit("200", "first", oneFile)
	assert.Contains(t, a.reserve("413", "second", oneFile).body, "only deleting makes room")

	a.send("200", `{"user":"u","id":"delete","files":-1,"bytes":-1000}`)
	a.reserve("200", "second", oneFile)
	a.commit("200", "second", oneFile)
	a.commit("200", "shrink", `{"files":1,"bytes":400,"replaces":`+oneFile+`}`)
	assert.Contains(t, a.reserve("429", "third", oneFile).body, `"period":"day"`)

	assert.JSONEq(t, `{"user":"u","days":[{"day":"2026-03-01","files":2,"bytes":2000,"complete":true}],"running_total":{"files":1,"bytes":400}}`,
		a.expect("200", http.MethodGet, "/v1/users/u/days", "").body)
	assert.Contains(t, a.expect("200", http.MethodGet, "/v1/users/u/limits", "").body, `"period":"stored"},"used":400,"held":0,"left":1100}`)
	for _, query := range []string{"from=total", "to=total", "from=total&to=total"} {
		assert.Contains(t, a.expect("400 invalid", http.MethodGet, "/v1/users/u/days?"+query, "").body, "must be a date")
	}
}
