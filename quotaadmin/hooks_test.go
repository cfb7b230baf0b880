package quotaadmin_test

import (
	"context"
	"errors"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/quotaadmin"
)

func TestAModeIsKeptBeforeTheAnswer(t *testing.T) {
	withService(t, func(s service) {
		controls, err := quotaadmin.NewControls(s.stores, quotaadmin.BearerToken("token"))
		require.NoError(s, err)
		var kept []quota.Mode
		failure := errors.New("the disk is full")
		controls.KeepMode = func(_ context.Context, mode quota.Mode) error {
			kept = append(kept, mode)
			return failure
		}
		s.admin = controls

		assert.Regexp(s, "is now both.*send it again.*disk", s.call(http.StatusServiceUnavailable, "POST", "/mode", "mode=both").Error)
		failure = nil
		s.call(http.StatusOK, "POST", "/mode", "mode=both")
		s.call(http.StatusConflict, "POST", "/mode", "mode=redis-only")
		assert.Equal(s, []quota.Mode{quota.Both, quota.Both}, kept, "a change that was refused is not kept")
	})
}
