# All that `--backend kubernetes` needs, in one namespace:
#
#     kubectl apply --namespace NAMESPACE -f deploy/kubernetes/swarm-role.yaml
#     kubectl create rolebinding overlay-swarm --namespace NAMESPACE --role overlay-swarm --user USER
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: overlay-swarm
rules:
  # A swarm is one Job. Its deadline is moved on while the caller lives.
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [create, patch, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, deletecollection]
  # The only way in. A WebSocket needs the first verb, and on newer clusters also the second.
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
  # Only an event says why a pod was not made.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
