package fleet

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestACauseIsLoggedAgainOnlyAfterItHasStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w warnings
		logged := 0
		for range 5 {
			for cause := range 2 * maxWarnings {
				if w.isNew(fmt.Sprint(cause)) {
					logged++
				}
			}
			time.Sleep(warnAgainAfter / 2)
		}
		if logged != maxWarnings {
			t.Errorf("%d warnings for causes that go on", logged)
		}
		time.Sleep(warnAgainAfter)
		if !w.isNew("0") {
			t.Error("a cause that has come back is not logged")
		}
	})
}
